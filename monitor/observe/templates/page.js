// The page works without this. It adds the viewer's time zone, values on hover, and refreshing
// that does not interrupt typing.
"use strict";

const REFRESH_MS = 3000;
const PATIENCE_MS = 20000;
const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const DATE = { day: "numeric", month: "short" };
const STYLES = {
  second: { ...CLOCK, second: "2-digit" },
  minute: CLOCK,
  hour: { ...DATE, ...CLOCK },
  day: DATE,
  whole: { ...DATE, year: "numeric", ...CLOCK, second: "2-digit", timeZoneName: "short" },
};
const FORMATS = Object.fromEntries(
  Object.entries(STYLES).map(([name, style]) => [name, new Intl.DateTimeFormat([], style)]),
);
const tip = document.getElementById("tip");
const pointer = document.createElementNS("http://www.w3.org/2000/svg", "circle");
pointer.id = "pointer";
pointer.setAttribute("r", 5);

function prepare() {
  for (const element of document.querySelectorAll("[data-moment]")) {
    const format = FORMATS[element.dataset.style || "whole"];
    element.textContent = format.format(new Date(1000 * element.dataset.moment));
  }
  for (const field of document.querySelectorAll("[name=token], [name=by]")) {
    field.value = field.defaultValue = sessionStorage.getItem(field.name) || "";
  }
}

function showTip(event) {
  const chart = event.target.closest?.("svg[data-tips]");
  const points = chart?.dataset.tips ? JSON.parse(chart.dataset.tips) : [];
  tip.hidden = !points.length;
  if (tip.hidden) return pointer.remove();
  const box = chart.getBoundingClientRect();
  const x = ((event.clientX - box.left) * chart.viewBox.baseVal.width) / box.width;
  const nearer = (one, other) => (Math.abs(one[0] - x) <= Math.abs(other[0] - x) ? one : other);
  const [across, up, text] = points.reduce(nearer);
  pointer.setAttribute("cx", across);
  pointer.setAttribute("cy", up);
  if (pointer.parentNode !== chart) chart.append(pointer);
  tip.textContent = text;
  const room = document.documentElement.clientWidth - tip.offsetWidth;
  tip.style.left = `${Math.max(Math.min(event.clientX + 12, room), 0)}px`;
  tip.style.top = `${event.clientY - 34}px`;
}

// A new page takes over what was typed, the focus, and which lists were open.
function carryOver(old, fresh) {
  const twin = (element) => fresh.querySelector(`#${CSS.escape(element.id)}`);
  for (const list of old.querySelectorAll("details[id][open]")) twin(list)?.setAttribute("open", "");
  const isTyped = (field) => field.tagName === "SELECT" || field.value !== field.defaultValue;
  const typed = [...old.querySelectorAll("input[id], select[id]")].filter(isTyped);
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  const caret = [focused?.selectionStart, focused?.selectionEnd];
  old.replaceWith(fresh);
  prepare();
  for (const field of typed) if (twin(field)) twin(field).value = field.value;
  if (focused?.id && twin(focused)) {
    twin(focused).focus({ preventScroll: true });
    twin(focused).setSelectionRange?.(...caret);
  }
}

let shown = null;
let answered = new Date();
let isPressed = false;
let chosenAt = 0; // A new page would close an open list of options, so that waits a while.

async function refresh() {
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const text = await reply.text();
    const fresh = new DOMParser().parseFromString(text, "text/html");
    document.getElementById("health").replaceWith(fresh.getElementById("health") ?? fail());
    answered = new Date();
    const isChoosing = document.activeElement?.tagName === "SELECT" && Date.now() < chosenAt + PATIENCE_MS;
    if (text !== shown && !isPressed && !isChoosing) {
      carryOver(document.querySelector("main"), fresh.querySelector("main"));
      shown = text;
    }
  } catch {
    const health = document.getElementById("health");
    health.className = "warning";
    health.textContent = `no answer since ${FORMATS.second.format(answered)}: this is out of date`;
  }
  setTimeout(refresh, REFRESH_MS);
}

function fail() {
  throw new Error("the answer is not from batchmon");
}

document.addEventListener("pointermove", showTip);
document.addEventListener("pointerdown", (event) => {
  isPressed = true;
  showTip(event);
});
for (const end of ["pointerup", "pointercancel", "contextmenu"]) {
  document.addEventListener(end, () => (isPressed = false));
}
document.addEventListener("focusin", () => (chosenAt = Date.now()));
document.addEventListener("submit", ({ target }) => {
  for (const name of ["token", "by"]) {
    if (target.elements[name]) sessionStorage.setItem(name, target.elements[name].value);
  }
});
prepare();
if ("live" in document.body.dataset) setTimeout(refresh, REFRESH_MS);
