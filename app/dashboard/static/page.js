// Conveniences. Every form works without them.
"use strict";

(() => {
  const all = (selector) => [...document.querySelectorAll(selector)];

  // A second click must not start a second job.
  document.addEventListener("submit", (event) => {
    if (event.target.hasAttribute("aria-busy")) event.preventDefault();
    event.target.setAttribute("aria-busy", "true");
    setTimeout(() => event.target.removeAttribute("aria-busy"), 10_000);
  });
  addEventListener("pageshow", () => all("form[aria-busy]").forEach((form) => form.removeAttribute("aria-busy")));
  document.querySelector("[data-error], [data-answer]")?.focus();

  for (const form of all("form[data-upload]")) {
    const input = form.querySelector("[type=file]");
    input.addEventListener("change", () => form.querySelector("button").focus());
    form.addEventListener("submit", () => {
      const bar = form.querySelector("progress") ?? form.appendChild(document.createElement("progress"));
      bar.setAttribute("aria-label", "Sending and reading the file");
    });
    form.addEventListener("dragover", (event) => {
      event.preventDefault();
      form.classList.add("over");
    });
    form.addEventListener("dragleave", () => form.classList.remove("over"));
    form.addEventListener("drop", (event) => {
      event.preventDefault();
      form.classList.remove("over");
      if (!event.dataTransfer.files.length) return;
      input.files = event.dataTransfer.files;
      form.requestSubmit();
    });
  }

  document.addEventListener("click", (event) => {
    for (const menu of all(".menu[open]")) menu.open = menu.contains(event.target);
    if (event.target.matches("[data-print]")) print();
  });
  document.addEventListener("keydown", (event) => {
    const menu = document.querySelector(".menu[open]");
    if (event.key !== "Escape" || !menu) return;
    menu.open = false;
    menu.querySelector("summary").focus();
  });
  for (const button of all("[data-print]")) button.hidden = false;

  // Browsers have a clipboard only on https and on localhost.
  for (const block of navigator.clipboard ? all(".code") : []) {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: "Copy" });
    button.addEventListener("click", async () => {
      const copied = navigator.clipboard.writeText(block.querySelector("code").textContent);
      button.textContent = await copied.then(() => "Copied", () => "Not allowed");
      setTimeout(() => (button.textContent = "Copy"), 1500);
    });
    block.append(button);
  }
})();
