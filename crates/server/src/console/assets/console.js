// The console's one script. Every page works without it; it opens the tree in place and reads uploaded files.
"use strict";

const one = (selector, within = document) => within.querySelector(selector);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];

/** Says what went wrong, above `place`. Without a text, it takes the last notice away. */
function complain(place, text) {
  one("#complaint")?.remove();
  if (!text) return;
  const notice = Object.assign(document.createElement("div"), { id: "complaint", className: "notice bad" });
  notice.setAttribute("role", "alert");
  notice.textContent = text;
  place.before(notice);
}

function plant(page) {
  const [nodes, detail] = [one(".nodes"), one("#node")];
  const rows = () => all("[role=treeitem]", nodes).filter((row) => row.offsetParent);
  let latest;

  /** One half of the page at `address`. Where the server has more to say, as after a sign-out, it loads that page. */
  async function piece(kind, address, busy) {
    busy.setAttribute("aria-busy", "true");
    try {
      const response = await fetch(`/console/plant/${kind}${new URL(address).search}&shown=${page.dataset.generation}`);
      if (!response.ok || response.redirected) return location.assign(address);
      complain();
      return Object.assign(document.createElement("template"), { innerHTML: await response.text() }).content;
    } catch {
      complain(page, "The service did not answer. Try again.");
    } finally {
      busy.removeAttribute("aria-busy");
    }
  }

  /** The tree is one stop for the Tab key. */
  function rove(current) {
    for (const row of all("[role=treeitem]", nodes)) row.tabIndex = row === current ? 0 : -1;
  }

  async function setOpen(row, open) {
    if (!row.hasAttribute("aria-expanded") || row.hasAttribute("aria-busy")) return;
    if (open && !row.nextElementSibling) {
      const children = await piece("children", row.href, row);
      if (!children) return;
      const group = document.createElement("ul");
      group.setAttribute("role", "group");
      group.append(children);
      row.after(group);
    }
    row.setAttribute("aria-expanded", open);
    rove(row);
  }

  async function showMore(row) {
    const more = !row.hasAttribute("aria-busy") && (await piece("children", row.href, row));
    if (!more) return;
    // The way to the chosen node may have been shown ahead of its page.
    const siblings = all(":scope > li > [data-at]", row.closest("ul"));
    const shown = new Map(siblings.map((it) => [it.dataset.at, it.parentNode]));
    for (const it of all("[data-at]", more)) {
      if (shown.has(it.dataset.at)) it.parentNode.replaceWith(shown.get(it.dataset.at));
    }
    const first = one("[role=treeitem]", more);
    row.parentNode.replaceWith(more);
    first?.focus();
  }

  async function showNode(address) {
    latest = address;
    const content = await piece("node", address, detail);
    if (!content || latest !== address) return;
    detail.replaceChildren(content);
    const url = new URL(address);
    const [at, search] = [url.searchParams.get("at"), new URLSearchParams(location.search).get("q")];
    for (const row of all("[data-at]", nodes)) row.setAttribute("aria-selected", row.dataset.at === at);
    one("#view-as [name=at]").value = at;
    const back = one(".found a");
    if (back) back.href = address;
    if (search) url.searchParams.set("q", search);
    history.replaceState(null, "", url);
  }

  nodes.addEventListener("click", (event) => {
    const row = event.target.closest("[role=treeitem]");
    if (!row || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    if (row.matches(".more")) return showMore(row);
    if (event.target.matches("[aria-expanded] > .twist")) return setOpen(row, row.ariaExpanded !== "true");
    setOpen(row, true);
    // The operation that was asked about stays, as one goes from node to node.
    const url = new URL(row.href);
    const operation = one("[name=operation]", detail)?.value;
    if (operation) url.searchParams.set("operation", operation);
    showNode(url.href);
  });

  nodes.addEventListener("focusin", (event) => event.target.matches("[role=treeitem]") && rove(event.target));
  nodes.addEventListener("keydown", (event) => {
    const [row, visible] = [event.target, rows()];
    const at = visible.indexOf(row);
    const isOpen = row.getAttribute("aria-expanded") === "true";
    const move = {
      ArrowDown: () => visible[at + 1]?.focus(),
      ArrowUp: () => visible[at - 1]?.focus(),
      Home: () => visible[0].focus(),
      End: () => visible.at(-1).focus(),
      ArrowRight: () => (isOpen ? visible[at + 1]?.focus() : setOpen(row, true)),
      ArrowLeft: () => (isOpen ? setOpen(row, false) : row.closest("[role=group]")?.previousElementSibling.focus()),
    }[event.key];
    if (at < 0 || !move || event.altKey) return;
    event.preventDefault();
    move();
  });

  detail.addEventListener("submit", async (event) => {
    event.preventDefault();
    await showNode(`${event.target.action}?${new URLSearchParams(new FormData(event.target))}`);
    one("[name=operation]", detail)?.focus();
  });

  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input, select") || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    one("[name=q][type=search]").focus();
  });

  const chosen = one("[aria-selected=true]", nodes);
  rove(chosen ?? rows()[0]);
  chosen?.scrollIntoView({ block: "nearest" });
}

/** UTF-8, or UTF-16 as Windows writes it. Anything else throws: a guess could change a name. */
function decode(bytes) {
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()] ?? "utf-8";
  return new TextDecoder(encoding, { fatal: true }).decode(bytes);
}

function editor(form) {
  const [text, upload, check] = [one("#document"), one(".upload"), one("[value=check]")];
  let unsaved = false;

  upload.hidden = false;
  upload.addEventListener("change", async ({ target: { files: [file] } }) => {
    if (!file) return;
    try {
      const content = decode(new Uint8Array(await file.arrayBuffer()));
      text.hidden = content.length > Number(form.dataset.editable);
      one(".unseen").hidden = !text.hidden;
      text.value = content;
      form.requestSubmit(check);
    } catch {
      complain(form, `${file.name} cannot be read as UTF-8 or UTF-16. Save it as UTF-8, or use tagward apply.`);
    }
  });

  text.addEventListener("input", () => {
    unsaved = true;
    const install = one("[value=install]");
    if (!install) return;
    install.closest(".commit").replaceChildren("The document has changed since this plan. Check it again.");
  });
  text.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit(check);
  });
  const showPosition = () => {
    one("#position").textContent = `Line ${text.value.slice(0, text.selectionStart).split("\n").length}`;
  };
  for (const kind of ["keyup", "click", "focus"]) text.addEventListener(kind, showPosition);

  form.addEventListener("click", (event) => {
    const line = Number(event.target.dataset.line);
    if (!line || text.hidden) return;
    event.preventDefault();
    const lines = text.value.split("\n");
    const start = lines.slice(0, line - 1).reduce((sum, it) => sum + it.length + 1, 0);
    text.setSelectionRange(start, start + (lines[line - 1] ?? "").length);
    text.focus();
    text.scrollTo(0, (line - 5) * parseFloat(getComputedStyle(text).lineHeight));
  });
  // A form that is sent after its sign-in has ended would be lost, so the sign-in is tried first.
  let cleared = false;
  form.addEventListener("submit", async (event) => {
    if (cleared) return;
    event.preventDefault();
    one("#review").setAttribute("aria-busy", "true");
    const answer = await fetch("/console/changes/token").catch(() => undefined);
    if (!answer?.ok || answer.redirected) one("#review").removeAttribute("aria-busy");
    if (answer?.redirected) {
      return complain(form, "You are signed out. Sign in in another tab, then try again here: your text is kept.");
    }
    if (!answer?.ok) return complain(form, "The console is not available now. Try again later: your text is kept.");
    form.elements.token.value = await answer.text();
    [unsaved, cleared] = [false, true];
    form.requestSubmit(event.submitter?.isConnected ? event.submitter : check);
    cleared = false;
  });
  addEventListener("pageshow", () => one("#review").removeAttribute("aria-busy"));
  addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
}

document.addEventListener("keydown", (event) => {
  const menu = event.key === "Escape" && event.target.closest("details.confirm[open], details.cluster[open]");
  if (!menu) return;
  menu.open = false;
  one("summary", menu).focus();
});
all(".plant").forEach(plant);
all(".editor").forEach(editor);
