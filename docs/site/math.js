// Each formula comes wrapped in \( \) or \[ \]. Where KaTeX cannot be loaded, it stays as TeX.
for (const formula of window.katex ? document.querySelectorAll(".arithmatex") : []) {
  katex.render(formula.textContent.trim().slice(2, -2), formula, {
    displayMode: formula.tagName === "DIV",
    throwOnError: false,
  });
}
