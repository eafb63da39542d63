package integration

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

const (
	markupName = "<img src=x onerror=alert(1)>"
	markupText = "<script>alert(2)</script>"
)

// It begins at the edge, which has only the content that it asks for.
func TestTheConsoleInABrowser(t *testing.T) {
	t.Parallel()
	needTool(t, "chromium")
	c := newCluster(t)
	core, edge := c.add("--site", "london", "--web", "127.0.0.1:0"), c.addEdge("--site", "home", "--web", "127.0.0.1:0")
	for _, text := range []string{"first draft\n", "second draft\n"} {
		writeFile(t, core.path("plan.txt"), []byte(text))
		core.ctl("sync")
	}
	must(t, os.Mkdir(core.path("odd\xff"), 0o755))
	writeFile(t, core.path("odd\xff", "gpj\u202e.exe\n"), noise(1, 2*mib))
	core.ctl("sync")
	edge.ctl("sync")

	// Neither node sees the other make this file.
	edge.stop()
	writeFile(t, core.path(markupName), []byte("alike\nfrom the core\n"))
	core.ctl("sync")
	core.stop()
	edge.start()
	writeFile(t, edge.path(markupName), []byte("alike\n"+markupText+"\n"))
	core.start()
	c.settle()
	edge.ctl("sync")

	b := newBrowser(t)
	b.visit(edge)
	b.sees("main", "1 conflict", "Uncommitted work", "Throughput")
	if address := evaluate[string](b, "location.href"); strings.Contains(address, "key") {
		t.Errorf("the key stays in the address, %s", address)
	}
	b.do("reload", chromedp.Reload())

	pinInConsole(b, edge)
	restoreInConsole(b, core)
	dropInConsole(b, core)
	resolveInConsole(b, core)
	b.press("nav", "Containers")
	b.sees("main", "This node is an edge")

	b.idle() // or the page would ask before it was left

	// The cluster grows only now, so that no action above meets a change of voters.
	core.ctl("container", "create", core.path("team"))
	for range 3 {
		c.add("--site", "tokyo")
	}
	c.settle()
	b.visit(core)
	b.press("nav", "Cluster")
	b.sees("main", "5 nodes at 3 sites", "Subquorum")
	moveInConsole(b, core)
	b.press("nav", "Settings")
	b.sees("main", "--cache-size")
	b.press("nav", "Access")
	b.sees("main", "No tokens")
}

// The names on the way are not UTF-8, and would hide what they are.
func pinInConsole(b *browser, n *node) {
	b.press("nav", "Files")
	b.sees(".listing", markupName)
	b.press(".listing", `odd\xff`)
	b.press(".listing", `gpj\u202e.exe\n`)
	b.sees(".listing", "Remote")
	b.press(".details", "Pin")
	b.sees(".details", "Unpin")
	eventually(b.t, "the file is pinned and local", func() bool {
		p := n.placement("odd\xff", "gpj\u202e.exe\n")
		return p.Pinned && p.LocalBytes == 2*mib
	})
}

func restoreInConsole(b *browser, n *node) {
	b.press("nav", "Files")
	b.press(".listing", "plan.txt")
	b.sees(".listing", markupName)
	b.press(".history li:nth-child(2)", "Restore")
	b.sees("dialog", "Restore this version?")
	wantFile(b.t, n.path("plan.txt"), []byte("second draft\n"))
	b.press("dialog", "Restore")
	shows(b.t, n.path("plan.txt"), "first draft\n")
	b.idle()
}

func dropInConsole(b *browser, n *node) {
	evaluate[bool](b, `{
		const dataTransfer = new DataTransfer();
		dataTransfer.items.add(new File(["dropped"], "plan.txt"));
		document.querySelector(".listing").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
	}`)
	b.sees("dialog", "Replace 1 file?")
	wantFile(b.t, n.path("plan.txt"), []byte("first draft\n"))
	b.press("dialog", "Replace")
	shows(b.t, n.path("plan.txt"), "dropped")
}

func resolveInConsole(b *browser, n *node) {
	b.press("nav", "Conflicts")
	b.sees("main h2", markupName)
	b.sees(".diff .original", "from the core")
	b.sees(".diff td.copy", markupText)
	b.press("main", "Keep the copy")
	b.press("dialog", "Keep the copy")
	b.sees("main", "No conflicts")
	shows(b.t, n.path(markupName), "alike\n"+markupText+"\n")
	eventually(b.t, "no conflict is open", func() bool { return n.status().Conflicts == 0 })
}

func moveInConsole(b *browser, n *node) {
	b.press("nav", "Containers")
	b.press("main", "Move /team")
	b.press("dialog", "At one site")
	b.sees("dialog", "tokyo")
	b.do("choose the site", chromedp.Focus(chromedp.ID("field-site")), chromedp.KeyEvent("t"))
	b.press("dialog", "Move")
	b.sees(`[aria-label="/team"]`, "At tokyo")
	eventually(b.t, "the voters are those at tokyo", func() bool {
		return slices.Equal(n.container("/team").Voters, []string{"n3", "n4", "n5"})
	})
}
