package hc

import (
	"bytes"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// Deleting goes in small batches, so that other writes get their turn.
	sweepKeys = 1024

	// The log may grow this many times larger while a snapshot is being sent,
	// so that its receiver finds the entries that follow it.
	dumpLogFactor = 4
)

// garbage is what a group has stored and no longer uses. A crash forgets it,
// and opening the group finds it again.
type garbage struct {
	generations    []uint64
	nextKey        []byte // in the first of them
	entriesThrough uint64 // those through this index are gone
	nextEntry      []byte
}

// upkeepStep does one chore for each group that has any. Having one worker for
// all of them keeps compaction and the installing of a snapshot apart.
func (h *Host) upkeepStep() (worked bool, err error) {
	for _, g := range h.allGroups() {
		h.mu.Lock()
		chore := g.chore()
		h.mu.Unlock()
		if chore == nil {
			continue
		}
		if err := chore(g); err != nil {
			return false, fmt.Errorf("maintain consensus group %d: %w", g.id, err)
		}
		worked = true
	}
	return worked, nil
}

func (g *Group) chore() func(*Group) error {
	switch {
	case g.resumable():
		return (*Group).resume
	case g.garbage.entriesThrough < g.log.base.index:
		return (*Group).sweepEntries
	case g.compactable(g.applied.index):
		return (*Group).compact
	case len(g.garbage.generations) > 0:
		return (*Group).sweepGeneration
	}
	return nil
}

func (g *Group) ringUpkeep() {
	if g.chore() != nil {
		g.host.upkeepBell.ring()
	}
}

// compactable reports whether the log is too long, and its oldest stretch ends
// by the given index.
func (g *Group) compactable(through uint64) bool {
	limitBytes := g.host.logBytes
	if g.host.now < g.transfer.keepLogUntil {
		limitBytes *= dumpLogFactor
	}
	return g.log.bytes > limitBytes && g.log.stretches[0].last <= through
}

// compact cuts the log, once the state can do without what is cut.
func (g *Group) compact() (err error) {
	h := g.host
	h.mu.Lock()
	durable := g.applied.index
	h.mu.Unlock()
	if err := h.state.Sync(); err != nil {
		return err
	}
	h.mu.Lock()
	for err == nil && g.compactable(durable) {
		err = g.log.cut()
	}
	base := g.log.base
	h.mu.Unlock()
	if err != nil {
		return err
	}
	return put(h.log, key(tagBase, uint64(g.id)), codec.Encode(base.fields))
}

func (g *Group) sweepEntries() error {
	h, base := g.host, g.log.base.index // only upkeep moves the base
	prefix := key(tagEntry, uint64(g.id))
	next, done, err := sweep(h.log, prefix, g.garbage.nextEntry, func(k []byte) bool { return numberAfter(prefix, k) <= base })
	h.mu.Lock()
	defer h.mu.Unlock()
	g.garbage.nextEntry = next
	if done {
		g.garbage.entriesThrough = base
	}
	return err
}

func (g *Group) sweepGeneration() error {
	h := g.host
	h.mu.Lock()
	prefix := dataPrefix(g.id, g.garbage.generations[0])
	h.mu.Unlock()
	next, done, err := sweep(h.state, prefix, g.garbage.nextKey, func([]byte) bool { return true })
	h.mu.Lock()
	defer h.mu.Unlock()
	g.garbage.nextKey = next
	if done {
		g.garbage.generations, g.garbage.nextKey = g.garbage.generations[1:], nil
	}
	return err
}

// sweep deletes a batch of keys, up to the first that is not dead. It returns
// where to go on, which spares the next scan the tombstones.
func sweep(db *kv.DB, prefix, from []byte, dead func(key []byte) bool) (next []byte, done bool, err error) {
	var b kv.Batch
	next, deleted := from, 0
	err = db.Scan(prefix, from, func(k, _ []byte) bool {
		if !dead(k) {
			return false
		}
		next = bytes.Clone(k)
		b.Delete(next)
		deleted++
		return deleted < sweepKeys
	})
	if err == nil && deleted > 0 {
		err = db.Write(&b)
	}
	return next, deleted < sweepKeys, err
}
