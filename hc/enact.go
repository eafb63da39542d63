package hc

import (
	"fmt"
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// goal is the epoch that a group steers by, and the generation that it asks for.
type goal struct{ epoch, generation uint64 }

// adopt makes e the current epoch if it is newer.
func (h *Host) adopt(e Epoch) error {
	h.enacting.Lock()
	defer h.enacting.Unlock()
	switch {
	case e.Number <= h.epoch.Number:
		return nil
	case h.root == nil: // Open enacts the newest epoch that it finds, and no other
		h.epoch = e
		return nil
	}
	return h.enact(e)
}

// enact makes e the current epoch, once the groups that this node follows are open.
func (h *Host) enact(e Epoch) error {
	departures := slices.DeleteFunc(slices.Clone(h.epoch.Containers), func(c Container) bool {
		_, stays := e.Container(c.ID)
		return stays
	})
	// The state of one container may be what shows that another is wanted.
	for arrivals, unsynced := h.arrivals(e), len(departures) > 0; len(arrivals) > 0 || unsynced; arrivals, unsynced = h.arrivals(e), false {
		if err := h.storeArrivals(arrivals); err != nil {
			return fmt.Errorf("take up epoch %d: %w", e.Number, err)
		}
		for _, c := range arrivals {
			if _, err := h.openGroup(c.ID, h.machine(c.ID), e); err != nil {
				return err
			}
		}
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	h.epoch = e
	h.epochChanged.Raise()
	if _, found := e.Node(h.self); !found {
		h.stop(ErrNodeRemoved)
		return nil
	}
	h.root.aim(e.Number, Container{Generation: e.recovery.generation}, e.voters(rootQuorum))
	for _, c := range e.Containers {
		if g := h.group(c.ID); g != nil {
			s, _ := e.Subquorum(c.Subquorum)
			g.aim(e.Number, c, s.Voters)
		}
	}
	for _, c := range departures {
		h.discard(c.ID)
	}
	h.groups = slices.DeleteFunc(slices.Clone(h.groups), func(g *Group) bool { return g.removed })
	return nil
}

// aim tells a group what an epoch asks of it.
func (g *Group) aim(epoch uint64, c Container, voters []ident.Node) {
	if c.Generation != g.goal.generation || !slices.Equal(voters, g.named) {
		g.wake()
	}
	g.goal, g.spec, g.named = goal{epoch: epoch, generation: c.Generation}, c, voters
	g.bind(c.Policy.AutoFailover && (g.bound || c.Armed))
	if !g.asleep {
		g.drive(nil)
	}
	g.ringUpkeep()
}

// storeArrivals comes before any group is opened or erased, and begins the logs
// that this node is a founder of.
//
// It first makes the epoch durable. Were a crash to bring back an older one,
// the node would erase a group as unknown, and later found it a second time
// without the votes that it had cast.
func (h *Host) storeArrivals(arrivals []Container) error {
	var logs, heads kv.Batch
	for _, c := range arrivals {
		_, begun, err := h.state.Get(key(tagHead, uint64(c.ID)))
		if err != nil {
			return err
		}
		if !begun && slices.Contains(c.Founders, h.self) {
			beginLog(&logs, &heads, c)
		}
	}
	return h.writePaired(&logs, &heads)
}

// beginLog writes what every founder starts from. The head must be stored last,
// since it is what says that this was done.
func beginLog(logs, heads *kv.Batch, c Container) {
	// No node has index 1 as an entry, so one that has nothing takes a snapshot.
	start := head{position: position{index: 1, term: firstTerm(0)}, conf: &raftpb.ConfState{}}
	for _, id := range c.Founders {
		start.conf.Voters = append(start.conf.Voters, uint64(id))
	}
	genesis := &raftpb.Entry{Index: new(start.index + 1), Term: new(start.term), Data: c.Genesis}
	committed := vote{term: start.term, commit: genesis.GetIndex()}
	id := uint64(c.ID)
	logs.Put(key(tagBase, id), codec.Encode(start.position.fields))
	logs.Put(key(tagEntry, id, genesis.GetIndex()), encodeEntry(genesis))
	logs.Put(key(tagVote, id), codec.Encode(committed.fields))
	heads.Put(key(tagHead, id), codec.Encode(start.fields))
}

// discard stops a group for good, if it is open. Upkeep erases whatever is stored
// of it, once its disk work has drained.
func (h *Host) discard(id GroupID) {
	g := h.group(id)
	if g == nil {
		g = h.newGroup(id, nil)
	}
	delete(h.byID, id)
	g.removed, g.held = true, inbox{}
	g.garbage.shelves = h.shelves()
	g.cancel(&g.tutor.subscription)
	g.reads.advanced.Raise()
	g.rerouted.Raise()
	g.suspend()
}

// shelf is one kind of record that is kept by group.
type shelf struct {
	db  *kv.DB
	tag byte
}

func (h *Host) shelves() []shelf {
	return []shelf{{h.state, tagData}, {h.state, tagOrphan}, {h.state, tagHead}, {h.log, tagEntry}, {h.log, tagBase}, {h.log, tagVote}}
}

// findLeftovers has the groups erased that an earlier run did not get to.
func (h *Host) findLeftovers() error {
	var stored []uint64
	for _, s := range h.shelves() {
		ids, err := numbersUnder(s.db, key(s.tag))
		if err != nil {
			return err
		}
		stored = append(stored, ids...)
	}
	slices.Sort(stored)
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range slices.Compact(stored) {
		if _, found := h.epoch.Container(GroupID(id)); !found && GroupID(id) != rootQuorum {
			h.discard(GroupID(id))
		}
	}
	return nil
}
