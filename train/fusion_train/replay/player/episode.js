// The recorded episode, and what it held at any step. The page's writer, page.py, has the columns.

const ARRAYS = {
  u1: Uint8Array,
  i2: Int16Array,
  i4: Int32Array,
  f4: Float32Array,
  f8: Float64Array,
};

function unpacked(columns) {
  const entries = Object.entries(columns).map(([name, [kind, text]]) => {
    const letters = atob(text);
    const bytes = new Uint8Array(letters.length);
    for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
    return [name, new ARRAYS[kind](bytes.buffer)];
  });
  return Object.fromEntries(entries);
}

function runningSum(values) {
  let sum = 0;
  return values.map((value) => {
    sum += value;
    return sum;
  });
}

export class Episode {
  constructor({ scenario, sites, spells, tasks, methods }) {
    Object.assign(this, { scenario, sites, spells: unpacked(spells), tasks: unpacked(tasks) });
    this.steps = scenario.rounds * scenario.slots * scenario.steps_per_slot;
    this.stepSeconds = scenario.slot_seconds / scenario.steps_per_slot;
    const counts = new Int32Array(this.steps + 1);
    for (const step of this.tasks.step) counts[step + 1]++;
    this.firstTask = runningSum(counts);
    this.methods = methods.map((method) => new Method(this, method));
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

class Method {
  constructor(episode, { label, steps, tasks, fleets, contracts, swarms }) {
    Object.assign(this, { episode, label, fleets, contracts });
    this.tasks = unpacked(tasks);
    this.swarms = unpacked(swarms);
    this.longestHold = this.tasks.held.reduce((most, held) => Math.max(most, held), 1);

    const { step, user } = episode.tasks;
    const { held, turned_away, timely } = this.tasks;
    const total = (amount) => {
      const bySteps = new Float64Array(episode.steps);
      for (let row = 0; row < step.length; row++) bySteps[step[row]] += amount(row);
      return runningSum(bySteps);
    };
    const served = total((row) => held[row] > 0);
    this.totals = {
      welfare: runningSum(unpacked(steps).welfare),
      served,
      hold: total((row) => held[row]).map((sum, t) => sum / (served[t] || 1)),
      humans: total((row) => held[row] > 0 && !episode.isMachine(user[row])),
      machines: total((row) => held[row] > 0 && episode.isMachine(user[row])),
      turnedAway: total((row) => turned_away[row]),
      late: total((row) => !timely[row]),
    };
  }

  // All that the map shows. A pool is the UAVs of a contract, or a swarm.
  at(step) {
    const sites = this.episode.sitesAt(step);
    const vehicles = this.vehiclesAt(step);
    const pools = this.episode.scenario.flight ? this.swarmsAt(step) : this.poolsAt(step);
    const users = this.usersAt(step);
    for (const provider of [...sites, ...pools.values()]) provider.users = [];
    for (const user of users.values()) {
      if (!user.seat) continue;
      const { on_uavs, place } = user.seat;
      // UAVs finish their tasks after their contract has ended.
      if (on_uavs && !pools.has(place)) pools.set(place, { site: place, seats: 0, users: [] });
      user.provider = on_uavs ? pools.get(place) : sites[place];
      user.provider.users.push(user);
    }
    return { sites, vehicles, pools, users };
  }

  // By number, those with a new `task` or with one in a `seat`. Nobody else has a known place.
  usersAt(step) {
    const { firstTask, tasks } = this.episode;
    const users = new Map();
    for (
      let row = firstTask[Math.max(0, step + 1 - this.longestHold)];
      row < firstTask[step + 1];
      row++
    ) {
      const isNew = tasks.step[row] === step;
      const isSeated = tasks.step[row] + this.tasks.held[row] > step;
      if (!isNew && !isSeated) continue;
      const task = {};
      for (const columns of [tasks, this.tasks]) {
        for (const name in columns) task[name] = columns[name][row];
      }
      // A user with a seat stays where it sent that task from, even if it has left the cell since.
      const isMachine = this.episode.isMachine(task.user);
      const user = users.get(task.user) ?? { isMachine, x: task.x, y: task.y };
      users.set(task.user, user);
      if (isNew) user.task = task;
      if (isSeated) user.seat = task;
    }
    return users;
  }

  // By site, the contracts that serve now.
  poolsAt(step) {
    const { round, slot } = this.episode.clock(step);
    const serves = (own) =>
      own.round === round && slot >= own.first_slot && slot < own.first_slot + own.slots;
    return new Map(this.contracts.filter(serves).map((own) => [own.site, { ...own }]));
  }

  // By AP, each with its `trail` of places, the latest last.
  swarmsAt(step, trailSteps = 12) {
    const count = this.fleets[0].length;
    const { x, y } = this.swarms;
    const swarms = new Map();
    for (let ap = 0; ap < count; ap++) {
      const swarm = { trail: [] };
      for (const name in this.swarms) swarm[name] = this.swarms[name][step * count + ap];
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
