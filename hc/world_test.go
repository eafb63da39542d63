package hc

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	stepsPerTick   = 4
	stepsPerSecond = stepsPerTick * int(time.Second/tickInterval)
)

// world is a simulated cluster. It runs on one goroutine, and everything that
// happens in it follows from a seed.
type world struct {
	t        *testing.T
	rng      *rand.Rand
	now      int // in steps
	nodes    []*simNode
	packets  []packet
	trace    hash.Hash // of all traffic
	logBytes int64

	spacing   time.Duration // the round trip that neighbours report
	frozen    bool          // no ticks
	misled    bool          // messages are tampered with, so histories may differ
	lossRate  float64       // of messages; as many are repeated, and as many are very late
	stallRate float64       // of disk work, per step
	cut       map[[2]ident.Node]bool

	orders    map[uint64]string // the ledger's hash at each index, from whoever got there first
	committed uint64            // the highest index that any node has seen committed
	acked     []string
	barriers  int
	restores  int
}

type packet struct {
	due      int
	from, to *simNode
	data     []byte
}

// simulate runs a test on a cluster of one that has been founded but has not run.
func simulate(t *testing.T, seed uint64, test func(*testing.T, *world)) {
	cryptotest.SetGlobalRandom(t, seed)
	synctest.Test(t, func(t *testing.T) {
		w := &world{
			t: t, rng: rand.New(rand.NewPCG(seed, 0)), trace: sha256.New(), logBytes: 4 << 10, spacing: 10 * time.Millisecond,
			cut: map[[2]ident.Node]bool{}, orders: map[uint64]string{},
		}
		defer func() {
			for _, n := range w.nodes {
				n.crash(n.disk)
			}
			time.Sleep(time.Minute) // of the bubble's time: goleveldb's goroutines linger
		}()
		first := w.add(Node{ID: ident.First, Name: "n1"}, nil)
		log, state := openDBs(t, first.disk)
		check(t, Found(log, state, first.Node, []byte("genesis")))
		closeDBs(log, state)
		first.start()
		test(t, w)
	})
}

func (w *world) add(n Node, welcome []byte) *simNode {
	s := &simNode{Node: n, world: w, disk: disktest.New(), welcome: welcome}
	w.nodes = append(w.nodes, s)
	return s
}

func (w *world) chance(p float64) bool { return w.rng.Float64() < p }

func (w *world) step() {
	w.now++
	packets := w.packets
	w.packets = nil
	for _, p := range packets {
		if p.due > w.now {
			w.packets = append(w.packets, p)
		} else if w.reaches(p.from, p.to) {
			endpoint{p.to.host}.Deliver(Sender{ID: p.from.ID, Edge: p.from.Edge}, p.data)
		}
	}
	for _, n := range w.nodes {
		n.step()
	}
}

func (w *world) run(steps int) {
	for range steps {
		w.step()
	}
}

func (w *world) until(what string, done func() bool) {
	w.t.Helper()
	for deadline := w.now + 120*stepsPerSecond; !done(); w.step() {
		if w.now > deadline {
			for _, n := range w.nodes {
				if n.host != nil {
					w.t.Logf("node %d: root %+v, subquorum %+v", n.ID, n.host.root.Status(), n.group().Status())
				}
			}
			w.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (w *world) reaches(from, to *simNode) bool {
	return to.host != nil && !w.cut[[2]ident.Node{from.ID, to.ID}]
}

func (w *world) sever(a *simNode, others ...*simNode) {
	for _, b := range others {
		w.cut[[2]ident.Node{a.ID, b.ID}], w.cut[[2]ident.Node{b.ID, a.ID}] = true, true
	}
}

// tryAdmit has via take a step towards admitting the next node, and returns
// that node, not yet started, once it is in.
func (w *world) tryAdmit(via *simNode, edge bool) *simNode {
	id := ident.Node(len(w.nodes) + 1)
	epoch := via.host.Epoch()
	if n, found := epoch.Node(id); found {
		return w.add(n, codec.Encode(epoch.fields))
	}
	r := request{
		now:        time.Unix(0, 0),
		invitation: invitation{id: [32]byte{byte(id)}, edge: edge, expires: time.Unix(1, 0)},
		node:       Node{Name: fmt.Sprint("n", id)},
	}
	for _, r.verb = range []verb{verbInvite, verbAdmit} {
		via.host.root.Propose(codec.Encode(r.fields))
	}
	return nil
}

func (w *world) admit(edge bool) (n *simNode) {
	w.until("a node is admitted", func() bool {
		n = w.tryAdmit(w.nodes[0], edge)
		return n != nil
	})
	return n
}

// grow adds core nodes and then edges, and lets the cluster settle.
func (w *world) grow(cores, edges int) {
	for i := range cores + edges {
		w.admit(i >= cores).start()
	}
	w.settle()
}

func (w *world) settle() {
	w.t.Helper()
	w.until("all is settled", func() bool {
		return !slices.ContainsFunc(w.nodes, func(n *simNode) bool {
			return n.host != nil && (!n.host.Settled() || len(n.proposals)+len(n.waits) > 0 ||
				n.ledger.index < w.committed || len(n.host.epoch.Nodes) < len(w.nodes))
		})
	})
}

func (w *world) leader() *simNode { return w.nodes[w.nodes[0].group().Status().Leader-1] }

// checkConverged demands the same state everywhere, with every acknowledged
// command in it and nothing left over on disk.
func (w *world) checkConverged() {
	w.t.Helper()
	w.settle()
	w.run(keepLogTicks * stepsPerTick)
	w.settle()
	want, _ := w.nodes[0].ledger.digest(w.t)
	for _, command := range append(w.acked, "genesis") {
		if !w.nodes[0].ledger.has(w.t, command) {
			w.t.Fatalf("%q was acknowledged and lost", command)
		}
	}
	for _, n := range w.nodes {
		if got, _ := n.ledger.digest(w.t); got != want {
			w.t.Fatalf("node %d has a state of its own", n.ID)
		}
		for _, g := range n.host.groups {
			if got, want := g.Status().Voters, n.host.epoch.voters(g.id); !slices.Equal(got, want) {
				w.t.Fatalf("node %d: group %d has voters %v, want %v", n.ID, g.id, got, want)
			}
			stored, err := editions(n.state, g.id)
			check(w.t, err)
			var entryBytes int64
			check(w.t, n.log.Scan(key(tagEntry, uint64(g.id)), nil, func(_, v []byte) bool {
				entryBytes += entryOverheadBytes + int64(len(v)) - 4
				return true
			}))
			if len(stored) != 1 || entryBytes > w.logBytes {
				w.t.Fatalf("node %d: group %d keeps editions %v and %d bytes of log", n.ID, g.id, stored, entryBytes)
			}
		}
	}
}

// Send implements Network.
func (n *simNode) Send(to ident.Node, data []byte) {
	w := n.world
	if n.wreck != nil || int(to) > len(w.nodes) || w.chance(w.lossRate) {
		return
	}
	_, _ = fmt.Fprint(w.trace, w.now, n.ID, to, len(data))
	w.trace.Write(data)
	for again := true; again; again = w.chance(w.lossRate) {
		p := packet{due: w.now + 1, from: n, to: w.nodes[to-1], data: data}
		if w.chance(w.lossRate) {
			p.due += w.rng.IntN(1 << w.rng.IntN(8))
		}
		p.to.receivedBytes += len(data)
		w.packets = append(w.packets, p)
	}
}

// Distance implements Network. Nodes stand in a row, in order of id. A link
// that is cut only one way seems to be up.
func (n *simNode) Distance(to ident.Node) (time.Duration, bool) {
	w := n.world
	up := int(to) <= len(w.nodes) && w.nodes[to-1].host != nil &&
		(!w.cut[[2]ident.Node{n.ID, to}] || !w.cut[[2]ident.Node{to, n.ID}])
	return time.Duration(max(n.ID, to)-min(n.ID, to)) * w.spacing, up
}

// Fetch and Run are for Host.Run, whose part the simulation plays itself.
func (*simNode) Fetch(context.Context, ident.Node, GroupID, func([]byte) error) error {
	return errors.ErrUnsupported
}
func (*simNode) Run(context.Context, Endpoint) {}

// alarm is a log handler that fails the test at anything but routine trouble.
type alarm struct {
	slog.Handler
	node *simNode
}

func (alarm) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (a alarm) WithAttrs([]slog.Attr) slog.Handler             { return a }

func (a alarm) Handle(_ context.Context, r slog.Record) error {
	a.node.host.quietUntil = 0
	routine, text := a.node.provoked && r.Level < slog.LevelError, r.Message
	r.Attrs(func(attr slog.Attr) bool {
		err, _ := attr.Value.Any().(error)
		routine, text = routine || errors.Is(err, errLinkLost), text+" "+attr.String()
		return true
	})
	if a.node.complaints++; !routine {
		a.node.world.t.Errorf("node %d: %s", a.node.ID, text)
	}
	return nil
}
