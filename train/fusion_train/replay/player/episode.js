// The recorded episode, and what it held at any step. page.py and sides.py have the columns.

const ARRAYS = {
  u1: Uint8Array,
  i2: Int16Array,
  i4: Int32Array,
  f4: Float32Array,
  f8: Float64Array,
};

export function unpacked(columns) {
  const entries = Object.entries(columns).map(([name, [kind, text]]) => {
    const letters = atob(text);
    const bytes = new Uint8Array(letters.length);
    for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
    return [name, new ARRAYS[kind](bytes.buffer)];
  });
  return Object.fromEntries(entries);
}

export function runningSum(values) {
  let sum = 0;
  return values.map((value) => {
    sum += value;
    return sum;
  });
}

export function rowOf(columns, row) {
  const record = {};
  for (const name in columns) record[name] = columns[name][row];
  return record;
}

export class Episode {
  // `game` is that of seats.js or of devices.js.
  constructor({ scenario, sites, spells, tasks, places = {}, methods }, game) {
    Object.assign(this, { scenario, sites, spells: unpacked(spells), tasks: unpacked(tasks) });
    this.game = game;
    this.places = unpacked(places);
    this.steps = scenario.rounds * scenario.slots * scenario.steps_per_slot;
    this.stepSeconds = scenario.slot_seconds / scenario.steps_per_slot;
    this.methods = methods.map((method) => new game.Method(this, method));
  }

  // `slot` and `seconds` count from the start of the round.
  clock(step) {
    const { slots, steps_per_slot } = this.scenario;
    const inRound = step % (slots * steps_per_slot);
    const round = Math.floor(step / (slots * steps_per_slot));
    return {
      round,
      slot: Math.floor(inRound / steps_per_slot),
      seconds: inRound * this.stepSeconds,
    };
  }

  // Each site, with whether it has an outage or a crowd.
  sitesAt(step) {
    const first = Math.floor(step / this.scenario.steps_per_slot) * this.sites.length;
    const { down, crowded } = this.spells;
    return this.sites.map((site, i) => ({
      ...site,
      down: down[first + i],
      crowded: crowded[first + i],
    }));
  }

  isMachine(user) {
    return user >= this.scenario.human_users;
  }
}

// What a method has in either game. A game adds its `totals`, and `at(step)` for the map.
export class Method {
  constructor(episode, { label, steps, drawn, tasks, fleets, contracts, swarms }) {
    Object.assign(this, { episode, label, fleets, contracts });
    // With extensions, each method has met tasks of its own.
    this.drawn = drawn ? unpacked(drawn) : episode.tasks;
    const counts = new Int32Array(episode.steps + 1);
    for (const step of this.drawn.step) counts[step + 1]++;
    this.firstTask = runningSum(counts);
    this.tasks = unpacked(tasks);
    this.swarms = unpacked(swarms);
    this.welfare = runningSum(unpacked(steps).welfare);
  }

  // For each step, the sum so far of an `amount` of each task, which counts from its `stepOf`.
  total(amount, stepOf = this.drawn.step) {
    const bySteps = new Float64Array(this.episode.steps);
    for (let row = 0; row < stepOf.length; row++) bySteps[stepOf[row]] += amount(row);
    return runningSum(bySteps);
  }

  taskAt(row) {
    return { ...rowOf(this.drawn, row), ...rowOf(this.tasks, row) };
  }

  // By AP, each with its `trail` of places, the latest last.
  swarmsAt(step, trailSteps = 12) {
    const count = this.fleets[0].length;
    const { x, y } = this.swarms;
    const swarms = new Map();
    for (let ap = 0; ap < count; ap++) {
      const swarm = { ...rowOf(this.swarms, step * count + ap), trail: [] };
      for (let earlier = Math.max(0, step - trailSteps); earlier <= step; earlier++) {
        swarm.trail.push({ x: x[earlier * count + ap], y: y[earlier * count + ap] });
      }
      swarms.set(ap, swarm);
    }
    return swarms;
  }

  // Each with its `route` of the round. Between two stops it is drawn on the straight line.
  vehiclesAt(step) {
    const { scenario, sites } = this.episode;
    const { round, seconds } = this.episode.clock(step);
    const now = scenario.lead_seconds + seconds;
    const vehicles = this.fleets[round].map((start) => ({
      ...start,
      route: [start],
      stops: [],
      leaves: 0,
    }));
    for (const stop of this.contracts.filter((own) => own.round === round)) {
      const vehicle = vehicles[stop.ap];
      const [from, to] = [vehicle.route.at(-1), sites[stop.site]];
      if (now >= vehicle.leaves) {
        const share =
          now >= stop.arrival ? 1 : (now - vehicle.leaves) / (stop.arrival - vehicle.leaves);
        vehicle.x = from.x + share * (to.x - from.x);
        vehicle.y = from.y + share * (to.y - from.y);
      }
      vehicle.route.push(to);
      vehicle.stops.push(stop);
      vehicle.leaves = stop.arrival + scenario.dwell_seconds;
    }
    return vehicles;
  }
}
