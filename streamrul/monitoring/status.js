// The status page: polls the JSON routes. The chosen asset lives in the address, so it can be shared.

import { assetCharts } from "./charts.js";
import { showPlan } from "./plan.js";
import { addressOf, ago, html, number, percent, words } from "./text.js";

const PAGE = 20, POLL_MS = 2000, PATIENCE_MS = 15000, SOON = 0.1, MOST_DUE = 200;
const byId = (id) => document.getElementById(id);
const query = { fleet: "", search: "", flag: "", offset: 0, limit: PAGE };
let chosen = assetInAddress(), newest = 0, timer;
let planned = []; // the fleets that have a plan
const periods = new Map(); // by fleet, where one was typed

function assetInAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  return given.has("asset") ? { fleet: given.get("fleet") ?? "", asset: given.get("asset") } : null;
}

async function get(route, parameters = {}) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  return (await fetch(`api/${route}?${new URLSearchParams(parameters)}`, { signal })).json();
}

/** Give `parent` one child per entry. A child stays in place, so focus and clicks survive a refresh. */
function keep(parent, entries, keyOf, create, update) {
  const old = new Map([...parent.children].map((child) => [child.key, child]));
  const children = entries.map((entry) => old.get(keyOf(entry)) ?? Object.assign(create(entry), { key: keyOf(entry) }));
  const focused = document.activeElement;
  if (children.length !== old.size || children.some((child, at) => child !== parent.children[at])) {
    parent.replaceChildren(...children);
    if (parent.contains(focused)) focused.focus({ preventScroll: true });
  }
  children.forEach((child, at) => update(child, entries[at]));
}

function badge({ status, ended }) {
  const label = !ended ? words(status) : status === "failed" ? "failed, ended" : "replaced";
  return html("span", { class: `badge ${ended ? "ended" : status}` }, label);
}

const note = (kind, text) => html("span", { class: `badge ${kind}` }, text);

/** Whether it stands still, and the sensors that are not trusted: by name, unless there are more than `most`. */
function plantBadges({ ended, flags, sensor_faults }, most = Infinity) {
  if (ended) return [];
  const faults = Object.entries(sensor_faults).map(([signal, fault]) => `${signal}: ${words(fault)}`);
  return [
    flags.includes("stopped") && note("stopped", "stopped"),
    ...(faults.length > most ? [`${faults.length} sensor faults`] : faults).map((text) => note("fault", text)),
  ];
}

function advice({ advice, unit }) {
  if (advice?.action === "replace") return note("replace", "replace");
  return html("span", { class: "quiet" }, !advice ? "" : advice.in === null ? "run" : `in ${number(advice.in)} ${unit}`);
}

function showReadiness(state, text) {
  Object.assign(byId("readiness"), { className: state, textContent: text });
  document.body.classList.toggle("offline", state === "offline");
}

function fleetCard({ fleet }) {
  const card = html("button", { class: "card fleet", title: "Show only this fleet" });
  card.onclick = () => narrow({ fleet: query.fleet === fleet ? "" : fleet, offset: 0 });
  return card;
}

const scores = (error, coverage) => `error\u00a0${percent(error)} · coverage\u00a0${percent(coverage)}`;

function fillFleetCard(card, { fleet, assets, flagged, to_replace, error, coverage, expected_error, expected_coverage, drift }) {
  const counts = Object.entries(assets).filter(([, count]) => count);
  const total = counts.reduce((sum, [, count]) => sum + count, 0);
  const score = error !== null ? scores(error, coverage)
    : expected_error !== null ? `expected: ${scores(expected_error, expected_coverage)}`
    : "no failure scored yet";
  card.setAttribute("aria-pressed", query.fleet === fleet);
  card.title = counts.map(([status, count]) => `${number(count)} ${words(status)}`).join(", ");
  card.replaceChildren(
    html("span", { class: "heading" }, html("b", {}, fleet), `${number(total)} asset${total === 1 ? "" : "s"}`),
    html("span", { class: "shares" },
      counts.map(([status, count]) => html("i", { class: status, style: { flexGrow: count } }))),
    html("span", { class: "quiet" }, score, drift && note("failed", "drift")),
    html("span", { class: "badges" },
      to_replace > 0 && note("replace", `${number(to_replace)} to replace`),
      flagged.stopped > 0 && note("stopped", `${number(flagged.stopped)} stopped`),
      flagged.sensor_fault > 0 && note("fault", `${number(flagged.sensor_fault)} with a sensor fault`)),
  );
}

function assetRow(entry) {
  const link = html("a", { href: addressOf(entry) }, entry.asset);
  const name = html("td", { class: "name" }, link, html("span", { class: "quiet" }, entry.fleet));
  const row = html("tr", {}, name, ["", "advice", "number", "number quiet optional", "optional", "number quiet optional"].map(
    (kind) => html("td", { class: kind })));
  row.onclick = () => {
    if (location.hash === addressOf(entry)) followAddress();
    else location.hash = addressOf(entry);
  };
  return row;
}

function fillAssetRow(row, entry) {
  const { unit, life_left: left } = entry, rul = entry.ended ? null : entry.rul;
  const gauge = left !== null && html("span", { class: left < SOON ? "gauge soon" : "gauge" },
    html("i", { style: { width: percent(Math.min(left, 1)) } }));
  const cells = [
    html("span", { class: "badges" }, badge(entry), plantBadges(entry, 2)),
    advice(entry),
    rul ? `${number(rul.p50)} ${unit}` : "–",
    rul ? `${number(rul.p10)} – ${number(rul.p90)}` : "",
    html("span", { class: "left quiet" }, gauge, gauge && percent(left)),
    ago(entry.staleness_seconds),
  ];
  cells.forEach((content, at) => row.cells[at + 1].replaceChildren(content));
  row.classList.toggle("chosen", chosen !== null && row.key === addressOf(chosen));
}

function showList({ total, assets }) {
  keep(byId("assets"), assets, addressOf, assetRow, fillAssetRow);
  const last = query.offset + assets.length;
  byId("count").textContent = total ? `${number(query.offset + 1)} – ${number(last)} of ${number(total)}`
    : query.search || query.flag ? "No asset matches." : "No readings yet.";
  byId("previous").hidden = byId("next").hidden = total <= PAGE;
  byId("previous").disabled = query.offset === 0;
  byId("next").disabled = last >= total;
}

function partLink(part) {
  const rul = part.ended ? null : part.rul;
  return html("a", { href: addressOf(part), "aria-current": String(part.fleet === chosen.fleet) },
    html("b", {}, part.fleet), rul ? `${number(rul.p50)} ${part.unit}` : "–", badge(part));
}

function showDetail(entry) {
  const panel = byId("detail");
  // Redrawing would take away the value that the pointer is reading.
  if (panel.key === addressOf(chosen) && panel.querySelector(".cursor[visibility=visible]")) return;
  Object.assign(panel, { hidden: false, key: addressOf(chosen) });
  if (entry.error) {
    panel.replaceChildren(html("h2", {}, chosen.asset), html("p", { class: "quiet" }, entry.error));
    return;
  }
  const { unit } = entry, rul = entry.ended ? null : entry.rul;
  const fact = (name, value) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  const chances = Object.entries(entry.ended ? {} : entry.p_fail).sort(([a], [b]) => a - b);
  const otherFlags = entry.flags.filter((flag) => flag !== "stopped" && flag !== "sensor_fault");
  const style = getComputedStyle(panel);
  const width = panel.clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight);
  panel.replaceChildren(
    html("div", { class: "title" }, html("h2", {}, entry.asset),
      html("span", { class: "quiet" }, `${entry.fleet} · ${entry.rul_running ? "has run" : "age"} ${number(entry.age)} ${unit}`),
      badge(entry), plantBadges(entry), otherFlags.map((flag) => note("", words(flag)))),
    ...(entry.parts.length > 1 ? [html("nav", { class: "parts", "aria-label": "Its parts" }, entry.parts.map(partLink))] : []),
    html("dl", {},
      entry.advice && fact("Advice", entry.advice.action === "replace" ? "Replace now"
        : entry.advice.in === null ? "Run" : `Replace in ${number(entry.advice.in)} ${unit}`),
      fact("Remaining life", rul ? `${number(rul.p50)} ${unit}` : "–"),
      rul && fact("80% interval", `${number(rul.p10)} – ${number(rul.p90)}`),
      rul && entry.rul_running && fact("Of that, running", `${number(entry.rul_running.p50)} ${unit}`),
      chances.map(([horizon, chance]) => fact(`Fails within ${horizon} ${unit}`, percent(chance)))),
    html("ul", { class: "reasons" }, (entry.reasons?.text ?? []).map((said) => html("li", {}, said))),
    ...(entry.trace ? assetCharts(entry, width) : [html("p", { class: "quiet" }, "Its charts are not available now.")]),
  );
}

/** Of the fleet that is listed alone, or else of the chosen asset's. */
function planQuery() {
  const fleet = query.fleet || (chosen?.fleet ?? planned[0]);
  return planned.includes(fleet) && { fleet, period: periods.get(fleet) ?? "" };
}

async function refresh() {
  const turn = ++newest;
  clearTimeout(timer);
  const asked = planQuery();
  let answers;
  try {
    answers = await Promise.all([get("fleets"), get("assets", query), chosen && get("asset", chosen),
      asked && get("plan", { ...asked, limit: MOST_DUE })]);
  } catch {
    answers = null;
  }
  if (turn !== newest) return;
  if (!document.hidden) timer = setTimeout(refresh, POLL_MS);
  if (!answers) return showReadiness("offline", "the daemon does not answer");
  const [{ ready, reason, fleets }, list, detail, plan] = answers;
  planned = fleets.filter(({ to_replace }) => to_replace !== null).map(({ fleet }) => fleet);
  document.body.classList.toggle("advised", planned.length > 0);
  showReadiness(ready ? "ready" : "waiting", ready ? "live" : `not ready: ${reason}`);
  keep(byId("fleets"), fleets, ({ fleet }) => fleet, fleetCard, fillFleetCard);
  if (query.offset && !list.assets.length) return narrow({ offset: 0 });
  showList(list);
  showPlan(byId("plan"), plan?.plans?.[0], asked);
  if (document.activeElement !== byId("period")) byId("period").value = asked.period ?? "";
  if (detail) showDetail(detail);
  else if (list.assets.length) {
    const { fleet, asset } = list.assets.find(({ status }) => status !== "failed") ?? list.assets[0];
    chosen = { fleet, asset };
    refresh();
  }
}

function narrow(change) {
  Object.assign(query, change);
  refresh();
}

async function followAddress() {
  chosen = assetInAddress();
  await refresh();
  byId("detail").querySelector("h2")?.scrollIntoView({ block: "nearest" });
}

let typing, resizing;
byId("search").oninput = ({ target }) => {
  clearTimeout(typing);
  typing = setTimeout(narrow, 150, { search: target.value.trim(), offset: 0 });
};
byId("flag").onchange = ({ target }) => narrow({ flag: target.value, offset: 0 });
byId("period").onchange = ({ target }) => {
  periods.set(planQuery().fleet, target.valueAsNumber > 0 ? target.value : "");
  refresh();
};
byId("previous").onclick = () => narrow({ offset: Math.max(query.offset - PAGE, 0) });
byId("next").onclick = () => narrow({ offset: query.offset + PAGE });
window.onresize = () => {
  clearTimeout(resizing);
  resizing = setTimeout(refresh, 150);
};
window.onhashchange = followAddress;
document.onvisibilitychange = refresh;
refresh();
