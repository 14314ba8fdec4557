// The plan of one fleet: who is due in each coming period, and how many spares that takes.

import { addressOf, html, number } from "./text.js";

const NAMED = 3; // assets in a period

function count({ expected, low, high }) {
  const interval = low === high ? number(low) : `${number(low)}–${number(high)}`;
  return html("td", { class: "number" }, expected < 100 ? expected.toFixed(1) : number(expected),
    html("span", { class: "quiet" }, ` (${interval})`));
}

function dueCell(fleet, total, listed) {
  const links = listed.slice(0, NAMED).map(({ asset }) => html("a", { href: addressOf({ fleet, asset }) }, asset));
  return html("td", { class: "name due optional" }, html("b", {}, number(total)), links,
    links.length > 0 && total > links.length && "…");
}

/** `query` is what the plan was asked for with. */
export function showPlan(panel, plan, query) {
  panel.hidden = !plan;
  // Redrawing would take away the link that is about to be clicked.
  if (!plan || panel.querySelector("tbody a:hover, tbody a:focus-visible")) return;
  const { fleet, unit, periods, due } = plan;
  panel.querySelector("h2").textContent = `Plan for ${fleet}`;
  panel.querySelector("label span").textContent = unit;
  panel.querySelector("input").placeholder = periods[0].end;
  for (const link of panel.querySelectorAll("[data-route]")) {
    link.href = `${link.dataset.route}?${new URLSearchParams(query)}`;
  }
  panel.querySelector("tbody").replaceChildren(...periods.map((period, at) => html("tr", {},
    html("td", {}, `${number(period.start)}–${number(period.end)} ${unit}`),
    dueCell(fleet, period.due, due.filter((entry) => entry.period === at + 1)),
    count(period.replacements), count(period.spares), count(period.failures))));
}
