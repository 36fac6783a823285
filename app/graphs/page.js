// Opens a group of the drawing down to single states. Names enter the page only as text nodes.
"use strict";

const { variables, hasRegrets, groups, states } = JSON.parse(
  document.getElementById("data").textContent,
);
const MOST_PARTS = 12; // Into so many parts a set of states opens, at most.
const stateAt = new Map(states.map((state) => [JSON.stringify(state.values), state]));

const figure = (number) => String(Number(number.toPrecision(4)));
const percent = (share) => `${figure(100 * share)}%`;
const stateName = (values) => values.map((value, n) => `${variables[n]} ${value}`).join(", ");
const stateCount = (count) => `${count.toLocaleString("en")} ${count === 1 ? "state" : "states"}`;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function button(text, onClick) {
  const made = element("button", text);
  made.addEventListener("click", onClick);
  return made;
}

function row(cells, tag = "td") {
  return element("tr", ...cells.map((cell) => element(tag, cell)));
}

// Returns a link to a state, or only its name if the page does not list it.
function stateLink(values) {
  const state = stateAt.get(JSON.stringify(values));
  return state ? button(stateName(values), () => openGroup(state.group, state)) : stateName(values);
}

function transitionTable(state) {
  const header = hasRegrets
    ? ["Event", "Rate", "The policy does", "Leads to", "The optimum does", "Regret"]
    : ["Event", "Rate", "The optimum does", "Leads to"];
  const rows = state.transitions.map(([event, rate, action, target, optimalAction, regret]) => {
    const cells = [event, figure(rate), action, stateLink(target)];
    const made = row(hasRegrets ? [...cells, optimalAction, figure(regret)] : cells);
    made.classList.toggle("mistake", regret > 0);
    return made;
  });
  return element("table", row(header, "th"), ...rows);
}

// Splits states by the first variable that differs among them, and returns [name, states] pairs.
function parts(members) {
  const valuesOf = (n) => [...new Set(members.map((state) => state.values[n]))];
  const n = variables.findIndex((_, n) => valuesOf(n).length > 1);
  if (n < 0) return [["", members]];
  const values = valuesOf(n);
  const size = Math.ceil(values.length / MOST_PARTS);
  const found = [];
  for (let start = 0; start < values.length; start += size) {
    const kept = values.slice(start, start + size);
    const span = kept.length > 1 ? `${kept[0]} to ${kept.at(-1)}` : kept[0];
    const keptSet = new Set(kept);
    found.push([`${variables[n]} ${span}`, members.filter((state) => keptSet.has(state.values[n]))]);
  }
  return found;
}

// Returns a closed branch for each part of `members`. Those that lead to `wanted` are open.
function branches(members, wanted) {
  return parts(members).map(([name, own]) => {
    const share = percent(own.reduce((sum, state) => sum + state.probability, 0));
    const isState = own.length === 1;
    const summary = isState
      ? `${stateName(own[0].values)}: ${share} of the time`
      : `${name}: ${stateCount(own.length)}, ${share} of the time`;
    const branch = element("details", element("summary", summary));
    const fill = () => {
      if (branch.children.length > 1) return;
      branch.append(...(isState ? [transitionTable(own[0])] : branches(own, wanted)));
    };
    branch.addEventListener("toggle", fill);
    if (own.includes(wanted) || members.length === 1) {
      branch.open = true;
      if (isState && wanted) branch.id = "wanted";
      fill();
    }
    return branch;
  });
}

function openGroup(number, wanted) {
  const group = groups[number];
  const members = states.filter((state) => state.group === number);
  const edges = group.edges.map(([event, rate, action, target]) => {
    const end = target === null ? "outside the window" : button(groups[target].name, () => openGroup(target));
    return row([event, figure(rate), action, end]);
  });
  const listed = members.length < group.count ? `Its likeliest ${stateCount(members.length)}` : "Its states";
  document.getElementById("group").replaceChildren(
    element("h2", group.name),
    element("p", `${stateCount(group.count)}, ${percent(group.probability)} of the time.`),
    element("table", row(["Event", "Rate", "Then", "Leads to"], "th"), ...edges),
    element("h2", listed),
    ...(members.length ? branches(members, wanted) : []),
  );
  boxes.forEach((box, n) => box.setAttribute("aria-pressed", n === number));
  document.getElementById("wanted")?.scrollIntoView({ block: "nearest" });
}

const boxes = groups.map((group, number) => {
  const box = button("", () => openGroup(number));
  const [left, bottom, width, height] = group.place.map((share) => `${100 * share}%`);
  Object.assign(box.style, { left, bottom, width, height });
  box.setAttribute("aria-label", group.name);
  return box;
});
document.getElementById("drawing").append(...boxes);
