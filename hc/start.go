package hc

import (
	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func (h *Host) newGroup(id GroupID, m Machine) *Group {
	g := &Group{host: h, id: id, machine: m, gone: make(chan struct{}), reads: newReads()}
	g.source = source{subscription: subscription{round: g.reads.asked}, shunned: map[ident.Node]uint64{}}
	return g
}

// openGroup loads and starts a group of the epoch e.
func (h *Host) openGroup(id GroupID, m Machine, e Epoch) (*Group, error) {
	g := h.newGroup(id, m)
	at, err := loadHead(h.state, id)
	if err != nil {
		return nil, err
	}
	stored, err := editions(h.state, id)
	if err != nil {
		return nil, err
	}
	g.transfer.edition = at.edition
	for _, edition := range stored {
		g.transfer.edition = max(g.transfer.edition, edition)
		if edition != at.edition {
			g.garbage.editions = append(g.garbage.editions, edition)
		}
	}
	log, v, err := openLog(h.log, id, at, h.logBytes)
	if err != nil {
		return nil, err
	}
	if g.orphans, err = openOrphanage(h.state, id, at); err != nil {
		return nil, err
	}
	if err := g.advance(at, false); err != nil {
		return nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.groups, h.byID[id], g.named = append(h.groups, g), g, e.voters(id)
	g.spec, _ = e.Container(id)
	g.bound = g.spec.Policy.AutoFailover
	return g, g.start(at, log, v)
}

// start runs raft from what is on disk.
func (g *Group) start(at head, log *raftLog, v vote) (err error) {
	g.applied, g.conf, g.released = at, at.conf, at.index
	g.generation, g.mandate = at.generation, at.mandate
	g.log, g.last, g.tombstone = log, log.last, log.tombstone
	g.vote, g.known = v, max(g.known, v.commit)
	if g.node, err = g.newNode(); err != nil {
		return err
	}
	g.reads.cover(at.index)
	g.heardAt = g.beats
	g.wake()
	g.measureBeat()
	clear(g.source.shunned)
	g.drive(nil)
	g.source.served = true // the group may well be electing a leader
	g.deliverHeld()
	g.drive(g.inaugurate)
	g.ringUpkeep()
	return nil
}

// suspend throws away the group's raft node, as a crash would. Upkeep resumes
// the group once its disk work has drained.
func (g *Group) suspend() {
	g.node, g.role, g.lead = nil, raft.StateFollower, 0
	g.unapplied, g.handover, g.intake, g.asleep = nil, handover{}, intake{}, false
	g.route = route{}
	g.unsubscribe()
	g.ringUpkeep()
}

func (g *Group) drained() bool { return g.node == nil && g.appending == 0 && !g.applying }

// resume starts a suspended group again, from its downloaded snapshot if it has
// one. Installing a snapshot, or going on in the next generation, is thus the
// same as recovering from a crash that came just after the head was written.
func (g *Group) resume() error {
	h := g.host
	h.mu.Lock()
	at, staged, atBase, failover := g.applied, g.transfer.staged, g.atBase(), g.spec.Failover
	h.mu.Unlock()

	var b kv.Batch
	var err error
	switch {
	case staged != nil:
		at, err = g.install(*staged, &b)
	case atBase:
		if at, err = g.beginFork(at, failover, &b); err == nil {
			at, err = g.install(at, &b)
		}
	case at.generation != g.generation:
		// The log is about to get votes and entries that only this head explains.
		err = h.state.Sync()
	}
	if err != nil {
		return err
	}
	log, v, err := openLog(h.log, g.id, at, h.logBytes)
	if err != nil {
		return err
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if staged != nil {
		g.endTransfer(g.applied.edition)
	}
	if g.removed {
		return nil
	}
	if at.lineage.branch() != g.applied.lineage.branch() {
		g.forgetBranch()
	}
	return g.start(at, log, v)
}

// install makes a state that the log did not lead to the present one, with a
// batch of changes to it.
func (g *Group) install(at head, b *kv.Batch) (_ head, err error) {
	h := g.host
	if at.estate, err = g.keepOrphans(g.applied, at.lineage); err != nil {
		return at, err
	}
	b.Put(key(tagHead, uint64(g.id)), codec.Encode(at.fields))
	if err := writeSynced(h.state, b); err != nil {
		return at, err
	}
	h.mu.Lock()
	g.orphans.kept = at.estate.orphans
	h.mu.Unlock()
	return at, g.advance(at, true)
}

// forgetBranch drops the indexes that were learnt in a history that is over.
func (g *Group) forgetBranch() {
	g.known, g.recent, g.confIndex, g.doubts = 0, 0, 0, 0
	g.garbage.entriesThrough, g.garbage.nextEntry, g.early = 0, nil, inbox{}
	g.reads.answers, g.reads.answered = nil, g.reads.covered
	g.pingSubscribers()
}
