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
	conf *raftpb.ConfState
}

// release queues committed entries for the machine. Changes of voters take
// effect here, so that they do not wait for it.
func (g *Group) release(entries []*raftpb.Entry) {
	for _, e := range entries {
		if e.GetType() == raftpb.EntryConfChangeV2 {
			g.reconfigure(e)
		}
		g.unapplied = append(g.unapplied, releasedEntry{e, g.conf})
		g.released = e.GetIndex()
	}
	g.host.applyBell.ring()
}

// applyStep applies one batch for each group that has entries waiting.
func (h *Host) applyStep() (worked bool, err error) {
	for _, g := range h.allGroups() {
		entries, to := g.takeUnapplied()
		if len(entries) == 0 {
			continue
		}
		if err := g.apply(entries, to); err != nil {
			return false, fmt.Errorf("apply the log of consensus group %d: %w", g.id, err)
		}
		g.finishApply(entries, to)
		worked = true
	}
	return worked, nil
}

// takeUnapplied returns a batch, and the head that the state has after it.
func (g *Group) takeUnapplied() (entries []*raftpb.Entry, to head) {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	to = g.applied
	for bytes := int64(0); len(g.unapplied) > 0 && bytes < applyBatchBytes; {
		e := g.unapplied[0]
		g.unapplied[0] = releasedEntry{}
		g.unapplied = g.unapplied[1:]
		entries = append(entries, e.Entry)
		to.position, to.conf = positionOf(e.Entry), e.conf
		bytes += weigh(e.Entry)
	}
	g.applying = len(entries) > 0
	return entries, to
}

// apply does not sync: what a crash takes from the state is still in the log.
func (g *Group) apply(entries []*raftpb.Entry, to head) error {
	prefix := dataPrefix(g.id, to.generation)
	tx := kv.NewOverlay(kv.Prefixed(g.host.state, prefix))
	for _, e := range entries {
		if e.GetType() == raftpb.EntryNormal && len(e.GetData()) > 0 {
			if err := g.machine.Apply(tx, e.GetIndex(), e.GetData()); err != nil {
				return err
			}
		}
	}
	var b kv.Batch
	tx.CopyTo(kv.PrefixedWriter(&b, prefix))
	b.Put(key(tagHead, uint64(g.id)), codec.Encode(to.fields))
	if err := g.host.state.Write(&b); err != nil {
		return err
	}
	return g.advance(to, false)
}

func (g *Group) finishApply(entries []*raftpb.Entry, to head) {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	g.applied, g.applying = to, false
	g.reads.cover(to.index)
	g.drive(func() {
		g.step(&raftpb.Message{Type: raftpb.MsgStorageApplyResp.Enum(), From: new(raft.LocalApplyThread), Entries: entries})
		g.sendFollow(false)
	})
	g.ringUpkeep()
}
