// Keeps a page current. <main data-refresh=SECONDS> is fetched again, and each [data-live] part that has
// changed is replaced. A change of its data-state loads the whole page, unless the reader is busy in a form.
"use strict";

(() => {
  const main = document.querySelector("main[data-refresh]");
  if (!main) return;

  const FOCUSABLE = "a, button, summary, [tabindex]";
  const address = location.pathname + location.search;
  const sources = new Map();
  let seconds = Number(main.dataset.refresh);
  let typing = main.querySelector("[role=alert], [data-answer]") !== null;
  main.addEventListener("input", (event) => (typing ||= event.target.form !== null));

  const control = Object.assign(document.createElement("label"), { className: "live" });
  const wanted = Object.assign(document.createElement("input"), { type: "checkbox", checked: true });
  control.append(wanted, " Refresh by itself");
  const trouble = Object.assign(document.createElement("p"), { className: "notice bad", hidden: true });
  trouble.setAttribute("role", "status");
  main.prepend(trouble);
  main.append(control);

  function replace(part, fresh) {
    const focused = [...part.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
    const opened = [...part.querySelectorAll("details[id][open]")].map((details) => details.id);
    const scrolled = [...part.querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
    part.dispatchEvent(new Event("mixwell:removing", { bubbles: true }));
    part.replaceChildren(...fresh.childNodes);
    for (const details of part.querySelectorAll("details")) details.open = opened.includes(details.id);
    part.querySelectorAll(".scroll").forEach((box, index) => box.scrollTo(...(scrolled[index] ?? [0, 0])));
    part.querySelectorAll(FOCUSABLE)[focused]?.focus({ preventScroll: true });
    part.dispatchEvent(new Event("mixwell:added", { bubbles: true }));
  }

  function reload() {
    // Replacing the entry makes it a GET; otherwise a page that answered a form would send the form again.
    history.replaceState(null, "", location.href);
    location.reload();
  }

  async function refresh() {
    const response = await fetch(address);
    if (response.redirected) return "Your session has ended. Reload the page to sign in again.";
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
    const changed = fresh.dataset.state !== main.dataset.state;
    if (changed && !typing && !main.querySelector(".menu[open]")) return reload();
    seconds = Number(fresh.dataset.refresh ?? 5);
    for (const part of main.querySelectorAll("[data-live]")) {
      const next = fresh.querySelector(`#${part.id}`);
      if (!next || next.innerHTML === sources.get(part.id)) continue;
      sources.set(part.id, next.innerHTML);
      replace(part, next);
    }
    return changed ? "This has changed since the page was loaded. Reload it when you are ready." : undefined;
  }

  async function poll() {
    const started = performance.now();
    if (wanted.checked && !document.hidden) {
      const message = await refresh().catch(() => "The server is not answering, so this page may be out of date.");
      trouble.textContent = message ?? "";
      trouble.hidden = !message;
    }
    // A page that is slow to make is asked for less often.
    setTimeout(poll, Math.max(1000 * seconds, 5 * (performance.now() - started)));
  }

  for (const part of main.querySelectorAll("[data-live]")) sources.set(part.id, part.innerHTML);
  setTimeout(poll, 1000 * seconds);
})();
