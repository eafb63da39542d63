package hc

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing/synctest"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

var errLinkLost = errors.New("the link was lost")

// simNode is a node of a world: a host, its disk, its Network and its users.
type simNode struct {
	Node
	world   *world
	disk    *disktest.Mem
	welcome []byte

	stalled       bool // its disk does nothing
	provoked      bool // it is being sent bad input
	complaints    int
	syncs         int
	receivedBytes int

	process
}

// process is what a crash takes away.
type process struct {
	host       *Host
	ledger     *ledger
	log, state *kv.DB

	fuse  int           // the power fails at this many syncs from now; zero is never
	wreck *disktest.Mem // what that left. The step under way ends unheard

	finishAppend, finishApply func()
	download                  *download
	dump                      *dump

	observed  uint64 // the ledger's index when it was last checked
	proposals []proposal
	waits     []wait
}

type proposal struct {
	command  string
	sentAt   int
	rerouted <-chan struct{}
}

// wait is a barrier, and the least index that it must cover.
type wait struct{ round, index uint64 }

func (n *simNode) group() *Group { return n.host.Group(ident.Top) }

func (n *simNode) start() {
	w := n.world
	n.ledger = &ledger{}
	n.log, n.state = openDBs(w.t, n.disk)
	synctest.Wait() // for the databases' compactions, which a seed does not order
	var err error
	n.host, err = Open(Config{
		Self: n.ID, Log: n.log, State: n.state, Network: n, Welcome: n.welcome, LogBytes: w.logBytes,
		Machine: func(GroupID) Machine { return n.ledger }, Logger: slog.New(alarm{node: n}),
	})
	check(w.t, err)
	n.welcome = nil
	n.disk.OnSync(func() {
		n.syncs++
		if n.fuse--; n.fuse == 0 {
			n.wreck = n.damage()
		}
	})
}

// damage returns the disk as one of the ways to crash would leave it.
func (n *simNode) damage() *disktest.Mem {
	switch seed := n.world.rng.Uint64(); seed % 4 {
	case 0:
		return n.disk.Clone()
	case 1:
		return n.disk.Crash(nil)
	default:
		return n.disk.Crash(rand.New(rand.NewPCG(seed, 0)))
	}
}

func (n *simNode) crash(left *disktest.Mem) {
	if n.host != nil {
		n.disk.OnSync(func() {})
		n.world.restores += n.ledger.restores
		closeDBs(n.log, n.state)
		if n.dump != nil {
			n.dump.close()
		}
		n.disk, n.process = left, process{}
	}
}

func (n *simNode) step() {
	w := n.world
	if n.host == nil {
		return
	}
	if !w.frozen && (w.now+int(n.ID))%stepsPerTick == 0 {
		n.host.tick()
	}
	for _, work := range []func(){n.stepAppend, n.stepApply, n.stepFetch, n.stepUpkeep, n.stepAppend, n.stepApply} {
		if !n.stalled && !w.chance(w.stallRate) {
			work()
		}
		if n.wreck != nil {
			n.crash(n.wreck)
			return
		}
	}
	check(w.t, n.host.err)
	n.observe()
}

// stepAppend and stepApply go in halves, so that inputs meet work under way.
func (n *simNode) stepAppend() {
	if n.finishAppend != nil {
		n.finishAppend()
		n.finishAppend = nil
	} else if jobs := n.host.takeAppends(); len(jobs) > 0 {
		check(n.world.t, n.host.storeAppends(jobs))
		n.finishAppend = func() { n.host.finishAppends(jobs) }
	}
}

func (n *simNode) stepApply() {
	if n.finishApply != nil {
		n.finishApply()
		n.finishApply = nil
		return
	}
	if g, entries, to := n.host.takeUnapplied(); g != nil {
		check(n.world.t, g.apply(entries, to))
		n.finishApply = func() { g.finishApply(entries, to) }
	}
}

func (n *simNode) stepUpkeep() {
	_, err := n.host.upkeepStep()
	check(n.world.t, err)
}

// stepFetch moves one page of a snapshot.
func (n *simNode) stepFetch() {
	w := n.world
	if n.download == nil {
		if n.download = n.host.nextDownload(); n.download == nil {
			return
		}
	}
	source := w.nodes[n.download.source-1]
	if n.dump == nil && w.reaches(n, source) {
		n.dump, _ = source.host.openDump(Sender{ID: n.ID, Edge: n.Edge}, n.download.group.id)
	}
	err := errLinkLost
	if n.dump != nil && n.dump.group.host == source.host && w.reaches(source, n) && !w.chance(w.lossRate) {
		var p []byte
		p, err = n.dump.next()
		check(w.t, err)
		check(w.t, n.download.stage(p))
		if n.receivedBytes += len(p); !n.dump.done {
			return
		}
	}
	if n.dump != nil {
		n.dump.close()
	}
	check(w.t, n.download.finish(err))
	n.download, n.dump = nil, nil
}

// write proposes a new command, until this node sees it applied.
func (n *simNode) write() string {
	p := proposal{command: fmt.Sprintf("%016x", n.world.rng.Uint64())}
	n.send(&p)
	n.proposals = append(n.proposals, p)
	return p.command
}

func (n *simNode) send(p *proposal) {
	p.sentAt, p.rerouted = n.world.now, n.group().LeaderChanged()
	n.group().Propose([]byte(p.command))
}

// commit writes commands one after another.
func (n *simNode) commit(commands int) {
	n.world.t.Helper()
	for range commands {
		n.write()
		n.world.until("a command is committed", func() bool { return len(n.proposals) == 0 })
	}
}

func (n *simNode) read() {
	n.waits = append(n.waits, wait{round: n.group().startBarrier(), index: n.world.committed})
}

// observe checks what the node's users can see.
func (n *simNode) observe() {
	w, g := n.world, n.group()
	w.committed = max(w.committed, g.vote.commit)

	advanced := n.ledger.index != n.observed
	if n.observed = n.ledger.index; advanced {
		order := string(n.ledger.get(w.t, []byte("order")))
		if first, seen := w.orders[n.observed]; seen && first != order && !w.misled {
			w.t.Fatalf("node %d has its own history at index %d", n.ID, n.observed)
		}
		w.orders[n.observed] = order
	}

	n.waits = slices.DeleteFunc(n.waits, func(b wait) bool {
		if g.reads.covered < b.round {
			return false
		}
		if w.barriers++; n.ledger.index < b.index {
			w.t.Fatalf("node %d passed a barrier at index %d, but %d was committed before it", n.ID, n.ledger.index, b.index)
		}
		return true
	})

	var waiting []proposal
	for _, p := range n.proposals {
		if advanced && n.ledger.has(w.t, p.command) {
			w.acked = append(w.acked, p.command)
			continue
		}
		if closed(p.rerouted) || !w.frozen && w.now-p.sentAt > 2*stepsPerSecond {
			n.send(&p)
		}
		waiting = append(waiting, p)
	}
	n.proposals = waiting
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
