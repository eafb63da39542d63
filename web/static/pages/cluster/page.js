// Who is where, who leads, how far apart they are, and what they have learned of each other.

import { call } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { Feed } from "../../lib/feed.js";
import { count, list } from "../../lib/format.js";
import { href } from "../../lib/route.js";
import { sentence } from "../../lib/text.js";
import { card, empty, heading, loaded, table, when } from "../../ui/parts.js";
import { sized } from "../../ui/sized.js";
import { legend } from "./glyph.js";
import { favourites, learnedGraph } from "./learned.js";
import { sitesOf, withPaths } from "./model.js";
import { roster } from "./roster.js";
import { siteMap } from "./sites.js";

/** @import {Scene} from "./model.js" */

const maxEpochs = 5;

/** @type {import("../../ui/shell.js").Page} */
export const cluster = {
  name: "cluster",
  title: "Cluster",
  icon: "cluster",
  open(until) {
    const graph = new Feed(until, 4000, (signal) => call("graph", {}, { signal }));
    let chosen = "";
    return (status) => {
      const from = status.nodes.find((m) => m.name === chosen) ?? status.nodes.find((m) => m.name === status.node);
      if (!from) return heading("Cluster", "This node is not among the cluster's members.");
      /** @type {Scene} */
      const scene = { status, from, sites: sitesOf(status.nodes), links: graph.value?.links ?? [], choose: (node) => (chosen = node) };
      const alone = status.nodes.length === 1;
      return [
        heading("Cluster",
          `${count(status.nodes.length, "node")} at ${count(scene.sites.length, "site")}. ${status.settled ? "Nothing is being moved or caught up." : "A change or a catch-up is under way."}`,
          !alone && chooser(scene)),
        h("div.columns.two", {},
          card({ title: "Sites", note: "Each line has the shortest round trip between two sites." },
            h("div.centred", {}, sized("sites", (width) => siteMap(scene, width))),
            legend([["core", "Core node"], ["leader", "Leader"], ["edge", "Edge"], ["down", "Out of reach"]])),
          card({ title: "Learned peers", note: "Nodes learn whom it pays to trade changes with. A thicker arrow is a more frequent choice." },
            alone ? empty("cluster", "No peers yet", [h("a", { href: href("access") }, "Invite a node"), ", and your files can outlive this machine."])
              : loaded(graph, ({ silent }) => [
                sized("learned", (width) => learnedGraph(scene, width)),
                favourites(scene),
                silent.length > 0 && h("p.note", {}, `No answer from ${list(silent)}.`),
              ]))),
        card({ title: "Nodes and subquorums", note: "Each numbered line joins the voters of a subquorum. A change commits when most of them have it." }, roster(scene)),
        status.epochs.length > 0 && card({ title: "Latest changes" },
          table("Epochs", [["Epoch", "tight"], ["What changed"], ["When", "number"]],
            status.epochs.slice(-maxEpochs).reverse().map((e) => ({ key: e.number, cells: [String(e.number), sentence(withPaths(e.reason, status)), when(e.time)] })))),
      ];
    };
  },
};

/** @param {Scene} scene */
function chooser({ sites, from, choose }) {
  /** @param {Event} event */
  const onchange = (event) => choose(/** @type {HTMLSelectElement} */ (event.target).value);
  return h("label.inline", {}, "Seen from",
    h("select", { onchange }, sites.map((site) => h("optgroup", { key: site.name, label: site.name },
      site.members.map((m) => h("option", { key: m.name, value: m.name, selected: m === from }, m.name))))));
}
