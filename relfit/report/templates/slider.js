const slider = document.querySelector("#slider input");
const frames = [...document.querySelectorAll(".frame")];
const markers = [...document.querySelectorAll(".curve i")];

function show() {
  const chosen = frames[slider.value];
  const places = chosen.dataset.places.split(" ");
  frames.forEach(frame => { frame.hidden = frame !== chosen; });
  markers.forEach((marker, index) => { marker.style.left = `${100 * places[index]}%`; });
  slider.setAttribute("aria-valuetext", chosen.querySelector("b").textContent);
}

[slider.parentElement, ...markers].forEach(each => { each.hidden = false; });
slider.addEventListener("input", show);
show();
