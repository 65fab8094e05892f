// Each method's running welfare or cost, and below it their difference.

import { blank, COLOURS, label, line, number, SIDES } from "drawing";

const [LEFT, RIGHT, HEADING, BOTTOM] = [66, 8, 18, 18];

export class Curves {
  constructor(canvas, { methods, steps, scenario, game }) {
    Object.assign(this, { canvas, steps });
    const [first, second] = methods.map((method) => method.totals[game.curve]);
    const name = game.totals(scenario)[game.curve];
    const labels = methods.map((method) => method.label);
    const below = second
      ? chart(labels.join(" minus "), [first.map((own, t) => own - second[t])], [COLOURS.ink])
      : chart(`${name} of each step`, [first.map((own, t) => own - (first[t - 1] ?? 0))], SIDES);
    this.charts = [chart(`${name} so far`, second ? [first, second] : [first], SIDES), below];
  }

  get span() {
    return this.canvas.clientWidth - LEFT - RIGHT;
  }

  // The step under a point of the canvas.
  stepAt(x) {
    return Math.round(((x - LEFT) / this.span) * (this.steps - 1));
  }

  draw(step) {
    const pen = blank(this.canvas);
    const bottom = this.canvas.clientHeight - BOTTOM;
    const xOf = (t) => LEFT + (this.span * t) / Math.max(1, this.steps - 1);
    // More points than pixels would only take time.
    const count = Math.max(2, Math.min(this.steps, Math.floor(this.span)));
    const shown = Array.from({ length: count }, (_, n) =>
      Math.round((n * (this.steps - 1)) / (count - 1)),
    );

    for (const [row, { title, series, colours, low, high }] of this.charts.entries()) {
      const [top, base] = [(row * bottom) / 2 + HEADING, ((row + 1) * bottom) / 2 - 4];
      const yOf = (value) => base - ((value - low) / (high - low || 1)) * (base - top);
      label(pen, title, LEFT, top - 9);
      for (const level of new Set([low, 0, high])) {
        const y = yOf(level);
        line(
          pen,
          [
            { x: LEFT, y },
            { x: LEFT + this.span, y },
          ],
          level ? "#e8e8e8" : "#999999",
        );
        if (!level || Math.abs(y - yOf(0)) > 11)
          label(pen, number(level), LEFT - 5, y, "#666666", "right");
      }
      for (const [n, values] of series.entries()) {
        const points = shown.map((t) => ({ x: xOf(t), y: yOf(values[t]) }));
        line(pen, points, colours[n], 2, n ? [6, 3] : []);
      }
    }
    line(
      pen,
      [
        { x: xOf(step), y: HEADING },
        { x: xOf(step), y: bottom },
      ],
      COLOURS.turnedAway,
      1.5,
    );
    label(pen, "step 0", LEFT, bottom + 9, "#666666");
    label(pen, number(this.steps - 1), LEFT + this.span, bottom + 9, "#666666", "right");
  }
}

function chart(title, series, colours) {
  const extreme = (pick) => pick(...series.map((values) => values.reduce((a, b) => pick(a, b), 0)));
  return { title, series, colours, low: extreme(Math.min), high: extreme(Math.max) };
}
