// Keeps the keyboard's place when the element that had the focus goes away.

/** The focus then goes to the title of that element's card, or else to the top line. */
export function rescueFocus() {
  /** @type {Element | null} */
  let focused = null;
  let card = "";
  addEventListener("focusin", () => {
    focused = document.activeElement;
    card = focused?.closest("section")?.id ?? "";
  });
  const observer = new MutationObserver(() => {
    if (!focused || focused.isConnected || document.activeElement !== document.body) return;
    (document.getElementById(`${card}-title`) ?? document.getElementById("headline"))?.focus({ preventScroll: true });
  });
  observer.observe(document.body, { childList: true, subtree: true });
}
