package hc

import (
	"errors"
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
	follows func(GroupID) bool

	stalled       bool  // its disk does nothing
	paused        bool  // its process is stopped: messages wait, and ticks are lost
	provoked      bool  // it is being sent bad input
	doomed        bool  // its host may stop
	ended         error // and did
	complaints    int
	syncs         int
	receivedBytes int

	process
}

// process is what a crash takes away.
type process struct {
	host       *Host
	log, state *kv.DB

	fuse  int           // the power fails at this many syncs from now; zero is never
	wreck *disktest.Mem // what that left. The step under way ends unheard

	finishAppend, finishApply func()
	download                  *download
	dump                      *dump

	*user // of the top container
	users []*user
}

func (n *simNode) start() { check(n.world.t, n.open()) }

func (n *simNode) open() (err error) {
	w := n.world
	n.log, n.state = openDBs(w.t, n.disk)
	synctest.Wait() // for the databases' compactions, which a seed does not order
	n.host, err = Open(Config{
		Self: n.ID, Log: n.log, State: n.state, Network: n, Welcome: n.welcome, LogBytes: w.logBytes,
		Machine: n.addUser, Follows: n.follows, Management: w.management, Uptime: w.uptime, Logger: slog.New(alarm{node: n}),
	})
	if err != nil {
		closeDBs(n.log, n.state)
		n.process = process{}
		return err
	}
	n.welcome, n.user, n.host.ignoreTombstones = nil, n.in(ident.Top), w.ignoreTombstones
	n.disk.OnSync(func() {
		n.syncs++
		if n.fuse--; n.fuse == 0 {
			n.wreck = n.damage()
		}
	})
	return nil
}

func (n *simNode) addUser(id GroupID) Machine {
	u := &user{node: n, id: id, ledger: &ledger{}}
	n.users = append(n.users, u)
	return u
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
	if n.host == nil || n.paused {
		return
	}
	if !w.frozen && (w.now+int(n.ID))%w.tickSteps == 0 {
		n.host.tick()
		w.yield()
	}
	for _, work := range []func(){n.stepAppend, n.stepApply, n.stepFetch, n.stepUpkeep, n.stepAppend, n.stepApply} {
		if !n.stalled && !w.chance(w.stallRate) {
			work()
			w.yield()
		}
		if n.wreck != nil {
			n.crash(n.wreck)
			return
		}
	}
	if n.ended = n.host.err; n.ended != nil {
		if !n.doomed {
			w.violation("node %d stopped: %v", n.ID, n.ended)
		}
		n.crash(n.disk)
		return
	}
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

// observe checks what the node's users can see, and lets those of removed containers go.
func (n *simNode) observe() {
	n.users = slices.DeleteFunc(n.users, func(u *user) bool {
		g := u.group()
		if g != nil {
			u.observe(g)
		}
		return g == nil
	})
}
