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

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/bubble"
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
	hintRate  float64       // per step, at which a node is told how far another is
	cut       map[[2]ident.Node]bool

	tickSteps        int                                 // how many steps a tick takes
	sites            string                              // see atSites
	rtt              func(a, b ident.Node) time.Duration // if set, messages take half of it
	onSend           func(from *simNode, data []byte) (pass bool)
	management       Management
	ignoreTombstones bool
	calling          bool                             // see call
	keepOrphans      bool                             // users leave them alone
	violation        func(format string, args ...any) // reports a broken promise

	*account // of the top container
	accounts map[GroupID]*account
	barriers int
	restores int
}

type packet struct {
	due      int
	from, to *simNode
	data     []byte
}

// simulate runs a test on a cluster of one that has been founded but has not run.
func simulate(t *testing.T, seed uint64, test func(*testing.T, *world)) {
	cryptotest.SetGlobalRandom(t, seed)
	bubble.Test(t, func(t *testing.T) {
		w := &world{
			t: t, rng: rand.New(rand.NewPCG(seed, 0)), trace: sha256.New(), logBytes: 4 << 10, spacing: 10 * time.Millisecond,
			cut: map[[2]ident.Node]bool{}, accounts: map[GroupID]*account{}, tickSteps: stepsPerTick, violation: t.Fatalf,
		}
		w.account = w.accountOf(ident.Top)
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

func (w *world) uptime() time.Duration {
	return time.Duration(w.now) * tickInterval / time.Duration(w.tickSteps)
}

func (w *world) chance(p float64) bool { return w.rng.Float64() < p }

func (w *world) step() {
	w.now++
	packets := w.packets
	w.packets = nil
	for _, p := range packets {
		if p.due > w.now || p.to.paused {
			w.packets = append(w.packets, p)
		} else if w.reaches(p.from, p.to) {
			endpoint{p.to.host}.Deliver(Sender{ID: p.from.ID, Edge: p.from.Edge}, p.data)
			w.yield()
		}
	}
	for _, n := range w.nodes {
		n.step()
	}
	if w.hintRate > 0 && w.chance(w.hintRate) {
		if n, peer := w.nodes[w.rng.IntN(len(w.nodes))], w.nodes[w.rng.IntN(len(w.nodes))]; n.host != nil && w.reaches(n, peer) {
			n.tell(peer)
		}
	}
}

// yield gives a blocking call that has been woken its turn, so that it never runs
// at the same time as the world.
func (w *world) yield() {
	if w.calling {
		synctest.Wait()
	}
}

func (w *world) run(steps int) {
	for range steps {
		w.step()
	}
}

func (w *world) until(what string, done func() bool) {
	w.t.Helper()
	for deadline := w.now + 1200*w.tickSteps; !done(); w.step() {
		if w.now > deadline {
			for _, n := range w.nodes {
				n.report()
			}
			w.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (n *simNode) report() {
	if n.host != nil {
		for _, g := range n.host.groups {
			n.world.t.Logf("node %d, group %d: %+v, asleep %v, source %d, for %v %+v %+v", n.ID, g.id, g.Status(), g.asleep, g.source.node, g.named, g.goal, g.spec.Failover)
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
		node:       Node{Name: fmt.Sprint("n", id), Site: w.siteOf(id)},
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
		var newest uint64
		for _, n := range w.nodes {
			if n.host != nil {
				newest = max(newest, n.host.epoch.Number)
			}
		}
		return !slices.ContainsFunc(w.nodes, func(n *simNode) bool {
			return n.host != nil && (n.host.epoch.Number < newest || !n.host.Settled() || slices.ContainsFunc(n.users, (*user).busy))
		})
	})
}

func (w *world) leader() *simNode { return w.nodes[w.nodes[0].group().Status().Leader-1] }

// checkConverged demands the same state everywhere, with every acknowledged
// command in it and nothing left over on disk.
func (w *world) checkConverged() {
	w.t.Helper()
	w.settle()
	w.run(keepLogTicks * w.tickSteps)
	w.settle()
	nodes := slices.DeleteFunc(slices.Clone(w.nodes), func(n *simNode) bool { return n.ended != nil })
	for _, u := range nodes[0].users {
		for _, command := range append(w.accountOf(u.id).acked, "genesis") {
			if !u.ledger.has(w.t, command) && !w.accountOf(u.id).missing {
				w.violation("%q was acknowledged in container %d and lost", command, u.id)
			}
		}
		want, _ := u.ledger.digest(w.t)
		for _, n := range nodes {
			if got, _ := n.in(u.id).ledger.digest(w.t); got != want {
				w.violation("node %d has a state of its own in container %d", n.ID, u.id)
			}
		}
	}
	for _, n := range nodes {
		n.checkTidy()
	}
}

func (n *simNode) checkTidy() {
	w := n.world
	for _, g := range n.host.groups {
		if got, want := g.Status().Voters, n.host.epoch.voters(g.id); !slices.Equal(got, want) {
			w.t.Fatalf("node %d: group %d has voters %v, want %v", n.ID, g.id, got, want)
		}
		stored, err := editions(n.state, g.id)
		check(w.t, err)
		var entryBytes int64
		check(w.t, n.log.Scan(key(tagEntry, uint64(g.id)), nil, func(_, v []byte) bool {
			var e *raftpb.Entry
			check(w.t, codec.Decode(v, func(c *codec.Codec) { entryFields(&e, 0, c) }))
			entryBytes += weigh(e)
			return true
		}))
		if len(stored) != 1 || entryBytes > w.logBytes {
			w.t.Fatalf("node %d: group %d keeps editions %v and %d bytes of log", n.ID, g.id, stored, entryBytes)
		}
	}
	for _, s := range n.host.shelves() {
		ids, err := numbersUnder(s.db, key(s.tag))
		check(w.t, err)
		if slices.ContainsFunc(ids, func(id uint64) bool { return n.host.group(GroupID(id)) == nil }) {
			w.t.Fatalf("node %d keeps records %q of groups %v", n.ID, s.tag, ids)
		}
	}
}

// Send implements Network.
func (n *simNode) Send(to ident.Node, data []byte) {
	w := n.world
	if n.wreck != nil || int(to) > len(w.nodes) || w.chance(w.lossRate) || w.onSend != nil && !w.onSend(n, data) {
		return
	}
	_, _ = fmt.Fprint(w.trace, w.now, n.ID, to, len(data))
	w.trace.Write(data)
	for again := true; again; again = w.chance(w.lossRate) {
		p := packet{due: w.now + 1, from: n, to: w.nodes[to-1], data: data}
		if w.rtt != nil {
			p.due = w.now + max(1, int(w.rtt(n.ID, to)/2*time.Duration(w.tickSteps)/tickInterval))
		}
		if w.chance(w.lossRate) {
			p.due += w.rng.IntN(1 << w.rng.IntN(8))
		}
		p.to.receivedBytes += len(data)
		w.packets = append(w.packets, p)
	}
}

// Distance implements Network. Unless w.rtt is set, nodes stand in a row, in order of id. A link
// that is cut only one way seems to be up.
func (n *simNode) Distance(to ident.Node) (time.Duration, bool) {
	w := n.world
	up := int(to) <= len(w.nodes) && w.nodes[to-1].host != nil && !w.nodes[to-1].paused &&
		(!w.cut[[2]ident.Node{n.ID, to}] || !w.cut[[2]ident.Node{to, n.ID}])
	if w.rtt != nil {
		return w.rtt(n.ID, to), up
	}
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
	if a.node.host != nil { // or else it is opening
		a.node.host.quietUntil = 0
	}
	routine, text := a.node.provoked && r.Level < slog.LevelError, r.Message
	r.Attrs(func(attr slog.Attr) bool {
		err, _ := attr.Value.Any().(error)
		routine, text = routine || errors.Is(err, errLinkLost) || errors.Is(err, errGap), text+" "+attr.String()
		return true
	})
	if a.node.complaints++; !routine {
		a.node.world.t.Errorf("node %d: %s", a.node.ID, text)
	}
	return nil
}
