package volume

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

var seeds = flag.Int("seeds", 3, "how many random histories to run")

// scribe appends words to a file that it keeps open.
type scribe struct {
	*Handle
	text string // what the file must read as, through any handle of its node
}

// TestLinesOfEditsNeverMix has nodes append to a few files through handles that stay open,
// while they come and go. Each word must survive, behind just what its writer had read.
func TestLinesOfEditsNeverMix(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			withEdge(t, func(w *world, core, _ *node) { scribble(w, core, rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func scribble(w *world, core *node, rng *rand.Rand) {
	names := []string{"f", "g"}
	for _, name := range names {
		core.create(name, name)
	}
	edges := []*node{w.nodes[1], w.add(beEventual), w.add(beEventual)}
	rest()
	open := map[*node]map[string]*scribe{}
	closeAll := func(n *node) {
		for _, name := range slices.Sorted(maps.Keys(open[n])) {
			n.close(open[n][name].Handle)
		}
		open[n] = map[string]*scribe{}
	}
	for _, n := range edges {
		closeAll(n)
	}
	var written []string
	for step := range 120 {
		n, name := edges[rng.IntN(len(edges))], names[rng.IntN(len(names))]
		switch s := open[n][name]; rng.IntN(14) {
		case 0:
			n.set(func() { n.cut = true })
		case 1:
			n.reconnect()
		case 2, 3:
			if other := edges[rng.IntN(len(edges))]; other != n {
				n.pass(other)
			}
		case 4:
			closeAll(n)
		case 5:
			closeAll(n)
			w.check(n.SyncDir(ctx, meta.Root))
			n.losePower()
		case 6:
			core.append(name, fmt.Sprint(" ", step))
			written = append(written, core.contents()[name])
		case 7, 8: // an editor saves by renaming, unless it sees that the file has changed
			if synctest.Wait(); s != nil && n.stat(name).Ino == s.f.ino {
				w.check(s.Flush(ctx))
				text := fmt.Sprint(s.text, " ", step)
				n.create(fmt.Sprint("tmp", step), text)
				w.check(n.rename(fmt.Sprint("tmp", step), name))
				n.close(s.Handle)
				delete(open[n], name)
				written = append(written, text)
			}
		default:
			if s == nil {
				s = &scribe{n.open(name, Access{Write: true}), ""}
				data := make([]byte, 1<<10)
				length, err := s.ReadAt(ctx, data, 0)
				w.check(err)
				s.text, open[n][name] = string(data[:length]), s
			}
			n.wantRead(s.Handle, s.text)
			word := fmt.Sprint(" ", step)
			w.check(s.Append(ctx, []byte(word)))
			s.text += word
			if written = append(written, s.text); rng.IntN(2) == 0 {
				w.check(s.Sync(ctx))
			}
		}
		time.Sleep(time.Duration(rng.IntN(300)) * time.Millisecond)
	}
	for _, n := range edges {
		closeAll(n)
		n.reconnect()
	}
	for _, n := range edges {
		n.comeHome()
	}
	checkLines(w, core, written)
}

func checkLines(w *world, core *node, written []string) {
	tree := core.contents()
	for _, n := range w.nodes {
		if got := n.contents(); !maps.Equal(got, tree) {
			w.t.Errorf("node %d has %q, and the core %q", n.id, got, tree)
		}
	}
	texts := slices.Collect(maps.Values(tree))
	for _, text := range written {
		if !slices.ContainsFunc(texts, func(kept string) bool { return strings.HasPrefix(kept+" ", text+" ") }) {
			w.t.Errorf("%q is lost from %q", text, tree)
		}
	}
	for name, text := range tree {
		if len(text) > 1 && !slices.Contains(written, text) {
			w.t.Errorf("nobody wrote %q, which %s holds", text, name)
		}
		if slices.ContainsFunc(texts, func(other string) bool { return strings.HasPrefix(other, text+" ") }) {
			w.t.Errorf("%s holds only the beginning of another file: %q", name, tree)
		}
	}
}
