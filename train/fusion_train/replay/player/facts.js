// What the details of both games say of providers and vehicles.

export function siteName(index, { sites }) {
  return sites[index].name ? `ES ${index} (${sites[index].name})` : `ES ${index}`;
}

export function poolName(index, episode) {
  return episode.scenario.flight ? `Swarm ${index}` : `UAVs at ${siteName(index, episode)}`;
}

export function providerName({ on_uavs, place }, episode) {
  return on_uavs ? poolName(place, episode) : siteName(place, episode);
}

export function surpriseFacts({ down, crowded }) {
  const surprises = [down ? "outage" : "", crowded ? "crowd" : ""].filter(Boolean);
  return surprises.length ? { Surprise: surprises.join(" and ") } : {};
}

export function swarmFacts({ airborne, homeward, forced, battery }, { scenario }) {
  let state = "flying";
  if (!airborne) state = "charging";
  else if (homeward) state = forced ? "forced home" : "going home";
  return { State: state, "Battery (%)": Math.round((100 * battery) / scenario.battery_seconds) };
}

// Whether UAVs that flew sit out some rounds. Swarms charge by other rules.
export function recharges({ recharge_rounds, flight, device_queues }) {
  return recharge_rounds > 0 && !flight && !device_queues;
}

export function vehicleFacts({ uavs, recharging, stops }, { scenario }) {
  if (scenario.flight) return { UAVs: uavs };
  return {
    "Ready UAVs": uavs,
    ...(recharges(scenario) && { "Recharging UAVs": recharging }),
    "Stops (ESs)": stops.map((stop) => stop.site).join(", ") || "none",
    "UAVs left there": stops.map((stop) => stop.uavs).join(", ") || "none",
    Cost: stops.reduce((sum, stop) => sum + stop.cost, 0),
  };
}
