// The totals so far, and the numbers of whatever was clicked. Names are only ever set as text.

import { number, SIDES } from "drawing";

const TOTALS = {
  welfare: "Welfare",
  served: "Served",
  humans: "– for humans",
  machines: "– for machines",
  turnedAway: "Turned away",
  late: "Late",
};

export function showTotals(table, { methods, scenario }, step) {
  const shown = { ...TOTALS, ...(scenario.queues && { hold: "Steps in a seat" }) };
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
    table.createCaption().textContent = "Click a user, an ES, a vehicle or UAVs for their numbers.";
    return;
  }
  const { kind, index } = selected;
  const { title, facts } = KINDS[kind];
  const columns = episode.methods.map((method) => {
    const things = method.at(step)[`${kind}s`];
    const thing = things instanceof Map ? things.get(index) : things[index];
    return thing ? facts(thing, episode, step) : {};
  });
  const names = new Set(columns.flatMap(Object.keys));
  const rows = [...names].map((name) => [name, ...columns.map((own) => own[name] ?? "–")]);
  const header = [title(index, episode), ...episode.methods.map((method) => method.label)];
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

function siteName(index, { sites }) {
  return sites[index].name ? `ES ${index} (${sites[index].name})` : `ES ${index}`;
}

function poolName(index, episode) {
  return episode.scenario.flight ? `Swarm ${index}` : `UAVs at ${siteName(index, episode)}`;
}

function seatFacts({ seats, users }, { scenario }, step) {
  return {
    "Seats taken": `${users.length} of ${seats}`,
    "– by machines": users.filter((user) => user.isMachine).length,
    ...(scenario.queues && {
      "– in earlier steps": users.filter((user) => user.seat.step < step).length,
    }),
  };
}

function siteFacts(site, episode, step) {
  const surprises = [site.down ? "outage" : "", site.crowded ? "crowd" : ""].filter(Boolean);
  return {
    ...seatFacts(site, episode, step),
    "Speed (GHz)": site.speed / 1e9,
    Price: site.price,
    ...(surprises.length && { Surprise: surprises.join(" and ") }),
  };
}

function poolFacts(pool, episode, step) {
  const facts = seatFacts(pool, episode, step);
  if (episode.scenario.flight) {
    const homeward = pool.forced ? "forced home" : "going home";
    return {
      ...facts,
      State: pool.airborne ? (pool.homeward ? homeward : "flying") : "charging",
      "Battery (%)": Math.round((100 * pool.battery) / episode.scenario.battery_seconds),
      "Admitted now": pool.served,
      "Energy now (J)": pool.energy,
      "Welfare now": pool.welfare,
    };
  }
  if (!pool.uavs) return { ...facts, Contract: "ended" };
  return {
    ...facts,
    UAVs: `${pool.uavs} from vehicle ${pool.ap}`,
    Slots: `${pool.first_slot} to ${pool.first_slot + pool.slots - 1}`,
    "Billed tasks": pool.billed_tasks,
    "Payment a task": pool.payment,
    Cost: pool.cost,
  };
}

function vehicleFacts({ uavs, stops }, { scenario }) {
  if (scenario.flight) return { UAVs: uavs };
  return {
    "Ready UAVs": uavs,
    "Stops (ESs)": stops.map((stop) => stop.site).join(", ") || "none",
    "UAVs left there": stops.map((stop) => stop.uavs).join(", ") || "none",
    Cost: stops.reduce((sum, stop) => sum + stop.cost, 0),
  };
}

// Of its task in a seat if it has one, and else of its new one.
function userFacts({ task, seat }, episode) {
  const own = seat ?? task;
  const device = own.turned_away ? "its device: turned away" : "its device";
  return {
    "Task of step": own.step,
    "Runs on": seat ? (seat.on_uavs ? poolName : siteName)(seat.place, episode) : device,
    "Size (Mbit)": own.bits / 1e6,
    "Due in (s)": own.deadline,
    "Takes (s)": number(own.delay) + (own.timely ? "" : ", late"),
    Utility: own.utility,
  };
}

const KINDS = {
  site: { title: siteName, facts: siteFacts },
  pool: { title: poolName, facts: poolFacts },
  vehicle: { title: (index) => `Vehicle ${index}`, facts: vehicleFacts },
  user: {
    title: (index, episode) => `${episode.isMachine(index) ? "Machine" : "Human"} user ${index}`,
    facts: userFacts,
  },
};
