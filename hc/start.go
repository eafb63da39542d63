package hc

import (
	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func (h *Host) openGroup(id GroupID, m Machine) (*Group, error) {
	g := &Group{host: h, id: id, machine: m, gone: make(chan struct{}), reads: newReads()}
	g.source = source{round: g.reads.asked, shunned: map[ident.Node]uint64{}}
	at, err := loadHead(h.state, id)
	if err != nil {
		return nil, err
	}
	stored, err := generations(h.state, id)
	if err != nil {
		return nil, err
	}
	g.transfer.generation = at.generation
	for _, generation := range stored {
		g.transfer.generation = max(g.transfer.generation, generation)
		if generation != at.generation {
			g.garbage.generations = append(g.garbage.generations, generation)
		}
	}
	log, v, err := openLog(h.log, id, at.position, h.logBytes)
	if err != nil {
		return nil, err
	}
	if err := g.advance(at, false); err != nil {
		return nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.groups, g.named = append(h.groups, g), h.epoch.voters(id)
	return g, g.start(at, log, v)
}

// start runs raft from what is on disk.
func (g *Group) start(at head, log *raftLog, v vote) (err error) {
	g.applied, g.conf, g.released = at, at.conf, at.index
	g.log, g.last = log, log.last
	g.vote, g.known = v, max(g.known, v.commit)
	if g.node, err = g.newNode(); err != nil {
		return err
	}
	g.reads.cover(at.index)
	g.drive(nil)
	g.ringUpkeep()
	return nil
}

// suspend throws away the group's raft node, as a crash would. Upkeep resumes
// the group once its disk work has drained.
func (g *Group) suspend() {
	g.node, g.role, g.lead = nil, raft.StateFollower, 0
	g.unapplied, g.subscribers, g.handover = nil, nil, handover{}
	g.route, g.source.route, g.source.node = route{}, route{}, 0
	g.ringUpkeep()
}

func (g *Group) resumable() bool { return g.node == nil && g.appending == 0 && !g.applying }

// resume starts a suspended group again, from its downloaded snapshot if it has
// one. Installing a snapshot is thus the same as recovering from a crash that
// came just after the head was switched.
func (g *Group) resume() error {
	h := g.host
	h.mu.Lock()
	at, staged := g.applied, g.transfer.staged
	h.mu.Unlock()

	if staged != nil {
		at = *staged
		var b kv.Batch
		b.Put(key(tagHead, uint64(g.id)), codec.Encode(at.fields))
		if err := writeSynced(h.state, &b); err != nil {
			return err
		}
		if err := g.advance(at, true); err != nil {
			return err
		}
	}
	log, v, err := openLog(h.log, g.id, at.position, h.logBytes)
	if err != nil {
		return err
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	if staged != nil {
		g.endTransfer(g.applied.generation)
	}
	return g.start(at, log, v)
}
