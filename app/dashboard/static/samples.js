// The slider of a design's page. The server has drawn a frame for each of its steps.
"use strict";

(() => {
  const section = document.querySelector("[data-sample]");
  if (!section) return;

  const sample = JSON.parse(section.dataset.sample);
  const units = section.querySelectorAll(".units .unit");
  const [slider, output, back] = ["input", "output", "button"].map((name) => section.querySelector(name));
  const deployed = output.value;

  function show(frame, words) {
    frame.flat().forEach((arm, index) => {
      Object.assign(units[index], { className: sample.classes[arm], textContent: arm, title: sample.arms[arm] });
    });
    output.value = words;
    back.disabled = frame === sample.deployed;
  }

  slider.addEventListener("input", () => {
    const step = Math.round(slider.valueAsNumber * (sample.frames.length - 1));
    show(sample.frames[step], `What if: ${sample.names[step]} (rho_t ${slider.value}).`);
  });
  back.addEventListener("click", () => {
    slider.value = sample.rho_t;
    slider.focus();
    show(sample.deployed, deployed);
  });
  section.querySelector(".slider").hidden = false;
})();
