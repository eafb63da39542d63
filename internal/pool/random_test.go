package pool

import (
	"errors"
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

var seeds = flag.Uint64("seeds", 5, "how many runs each random test makes")

// crowd is nodes that work, meet, restart and lose proposals at random.
type crowd struct {
	nodes []*node
	rng   *rand.Rand
	steps int64
}

func newCrowd(c *core, seed uint64) *crowd {
	c.t.Log("seed", seed)
	w, losses := &crowd{rng: rand.New(rand.NewPCG(seed, 0))}, rand.New(rand.NewPCG(seed, 1))
	c.lose(func(meta.Command) bool { return losses.IntN(4) == 0 })
	for id := range ident.Node(3) {
		w.nodes = append(w.nodes, c.join(id+1, spillsAtOnce, func(n *node) { n.limits.slowViewOps = 8 }))
	}
	return w
}

// work ends with every node offline.
func (w *crowd) work(steps int) {
	for range steps {
		n, other := w.nodes[w.rng.IntN(3)], w.nodes[w.rng.IntN(3)]
		switch k := w.rng.IntN(20); {
		case k < 11:
			w.steps++
			n.change(w.rng, w.steps)
		case k < 15 && n != other:
			n.give(other)
		case k == 15:
			n.stop()
			n.start()
		case k == 16:
			n.catchUp()
		case k == 17:
			n.connect(w.rng.IntN(3) == 0)
		default:
			pass(time.Duration(w.rng.IntN(3000)) * time.Millisecond)
		}
	}
	for _, n := range w.nodes {
		n.connect(false)
	}
	pass(time.Second)
}

func (w *crowd) wantDrained(t *testing.T) {
	t.Helper()
	pass(30 * time.Minute)
	for _, n := range w.nodes {
		n.catchUp()
		pass(time.Second)
		equal(t, "status", n.Status(), Status{})
		equal(t, "view", n.tree(), w.nodes[0].committed())
		equal(t, "keys", n.keys(entries)+n.keys(scratch)+n.keys(checkpoints), 0)
	}
}

func TestRandomWorkConverges(t *testing.T) {
	for seed := range *seeds {
		simulate(t, func(t *testing.T, c *core) {
			w := newCrowd(c, seed)
			w.work(120)
			for _, n := range w.nodes {
				n.catchUp()
			}
			for _, n := range w.nodes {
				for _, other := range w.nodes {
					n.give(other)
				}
			}
			pass(time.Second)
			for _, n := range w.nodes[1:] {
				equal(t, "views", n.tree(), w.nodes[0].tree())
			}
			w.nodes[0].connect(true) // it carries everything
			w.wantDrained(t)
		})
	}
}

// Each node learns of the failover in its own time, and comes home alone.
func TestRandomWorkDrainsAfterAFailover(t *testing.T) {
	for seed := range *seeds {
		simulate(t, func(t *testing.T, c *core) {
			w := newCrowd(c, seed)
			w.work(80)
			c.failOver(1 + w.rng.IntN(c.length()))
			w.work(40)
			c.lose(nil)
			for _, n := range w.nodes {
				n.connect(true)
				pass(10 * skipPatience)
				equal(t, "own ops", n.Status().Own, 0)
				n.connect(false)
			}
			for _, n := range w.nodes {
				n.connect(true)
			}
			w.wantDrained(t)
		})
	}
}

// change tries something, on few names so that nodes conflict.
func (n *node) change(rng *rand.Rand, length int64) {
	name := func() string { return string(rune('a' + rng.IntN(4))) }
	var dir, file meta.Entry
	n.read(func(t meta.Tree) error {
		if dir, _ = t.Lookup(top, name()); !dir.IsDir() {
			dir.Ino = top
		}
		file, _ = t.Lookup(dir.Ino, name())
		return nil
	})
	if file.IsRegular() && rng.IntN(2) == 0 {
		n.write(file.Ino, length)
		return
	}
	changes := []meta.Change{
		&meta.Create{Dir: dir.Ino, Name: name(), Mode: meta.TypeRegular},
		&meta.Create{Dir: dir.Ino, Name: name(), Mode: meta.TypeDir},
		&meta.Remove{Dir: dir.Ino, Name: name(), IsDir: file.IsDir()},
		&meta.Rename{FromDir: dir.Ino, FromName: name(), ToDir: top, ToName: name()},
	}
	_, err := n.Issue(changes[rng.IntN(len(changes))], Content{})
	if _, refused := errors.AsType[meta.Refusal](err); !refused {
		check(n.t, err)
	}
}
