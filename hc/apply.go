package hc

import (
	"fmt"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// applyBatchBytes ends a batch of commands, whose changes wait in memory.
const applyBatchBytes = 256 << 10

// releasedEntry is a committed entry and the configuration that holds after it.
type releasedEntry struct {
	*raftpb.Entry
	conf    *raftpb.ConfState
	mandate mandate
}

// release queues committed entries for the machine. Changes of voters take
// effect here, so that they do not wait for it.
func (g *Group) release(entries []*raftpb.Entry) {
	for _, e := range entries {
		if g.buried(e.GetIndex()) {
			break
		}
		if e.GetType() == raftpb.EntryConfChangeV2 {
			g.reconfigure(e)
		}
		g.unapplied = append(g.unapplied, releasedEntry{e, g.conf, g.mandate})
		g.released = e.GetIndex()
	}
	g.host.applies.push(g)
}

// applyStep applies one batch, of the group whose turn it is.
func (h *Host) applyStep() (worked bool, err error) {
	g, entries, to := h.takeUnapplied()
	if g == nil {
		return false, nil
	}
	if err := g.apply(entries, to); err != nil {
		return false, fmt.Errorf("apply the log of consensus group %d: %w", g.id, err)
	}
	g.finishApply(entries, to)
	return true, nil
}

// takeUnapplied returns a batch, and the head that the state has after it.
func (h *Host) takeUnapplied() (g *Group, entries []*raftpb.Entry, to head) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for g == nil || len(g.unapplied) == 0 {
		if g = h.applies.pop(); g == nil {
			return nil, nil, to
		}
	}
	to = g.applied
	for bytes := int64(0); len(g.unapplied) > 0 && bytes < applyBatchBytes; {
		e := g.unapplied[0]
		g.unapplied[0] = releasedEntry{}
		g.unapplied = g.unapplied[1:]
		entries = append(entries, e.Entry)
		to.position, to.conf, to.mandate, to.restored = positionOf(e.Entry), e.conf, e.mandate, false
		if t, ok := tombstoneIn(e.Entry); ok {
			to.generation, to.conf, to.mandate = t.generation, t.conf(), t.mandate
		}
		bytes += weigh(e.Entry)
	}
	g.applying = true
	return g, entries, to
}

// apply does not sync: what a crash takes from the state is still in the log.
func (g *Group) apply(entries []*raftpb.Entry, to head) error {
	prefix := dataPrefix(g.id, to.edition)
	tx := kv.NewOverlay(kv.Prefixed(g.host.state, prefix))
	defer tx.Reset()
	for _, e := range entries {
		if isCommand(e) {
			if err := g.machine.Apply(tx, e.GetIndex(), e.GetData()); err != nil {
				return err
			}
		}
	}
	b := kv.NewBatch()
	defer b.Recycle()
	tx.CopyTo(kv.PrefixedWriter(b, prefix))
	b.Put(key(tagHead, uint64(g.id)), codec.Encode(to.fields))
	if err := g.host.state.Write(b); err != nil {
		return err
	}
	return g.advance(to, false)
}

func (g *Group) finishApply(entries []*raftpb.Entry, to head) {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	g.applied, g.applying = to, false
	g.reads.cover(to.index)
	if to.generation != g.generation {
		g.suspend()
	} else if len(g.unapplied) > 0 {
		g.host.applies.push(g)
	}
	g.drive(func() {
		g.step(&raftpb.Message{Type: raftpb.MsgStorageApplyResp.Enum(), From: new(raft.LocalApplyThread), Entries: entries})
		g.takeOffer()
		g.acknowledge()
	})
	g.ringUpkeep()
}
