// The totals so far, and the numbers of whatever was clicked. Names are only ever set as text.

import { number, SIDES } from "drawing";
import { poolName, siteName } from "facts";

export function showTotals(table, { methods, scenario, game }, step) {
  const shown = game.totals(scenario);
  const rows = Object.entries(shown).map(([key, name]) => {
    const values = methods.map((method) => method.totals[key][step]);
    return [name, ...values, ...(values.length > 1 ? [values[0] - values[1]] : [])];
  });
  const labels = methods.map((method) => method.label);
  fill(table, ["So far", ...labels, ...(labels.length > 1 ? ["Difference"] : [])], rows);
}

export function showDetails(table, episode, step, selected) {
  if (!selected) {
    table.replaceChildren();
    table.createCaption().textContent = episode.game.hint(episode.scenario);
    return;
  }
  const { kind, index } = selected;
  const facts = episode.game.facts[kind];
  const columns = episode.methods.map((method) => {
    const things = method.at(step)[`${kind}s`];
    const thing = things instanceof Map ? things.get(index) : things[index];
    return thing ? { ...facts(thing, episode, step), ...thing.added } : {};
  });
  const names = new Set(columns.flatMap(Object.keys));
  const rows = [...names].map((name) => [name, ...columns.map((own) => own[name] ?? "–")]);
  const header = [TITLES[kind](index, episode), ...episode.methods.map((method) => method.label)];
  fill(table, header, rows.length ? rows : [["Nothing in this step"]]);
}

function fill(table, header, rows) {
  table.replaceChildren();
  for (const cells of [header, ...rows]) {
    const row = table.insertRow();
    for (const [n, value] of cells.entries()) {
      const cell = row.appendChild(document.createElement(cells === header ? "th" : "td"));
      cell.textContent = typeof value === "number" ? number(value) : value;
      if (cells === header) cell.style.color = SIDES[n - 1] ?? "";
    }
  }
}

const TITLES = {
  site: siteName,
  pool: poolName,
  vehicle: (index) => `Vehicle ${index}`,
  user: (index, episode) => `${episode.isMachine(index) ? "Machine" : "Human"} user ${index}`,
};
