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
	editions       []uint64
	nextKey        []byte // in the first of them
	entriesThrough uint64 // those through this index are gone
	nextEntry      []byte

	shelves     []shelf // on which a removed group still has keys
	nextShelved []byte  // in the first of them
}

// upkeepStep does one chore, for the group whose turn it is. Having one worker
// for all of them keeps compaction, erasing and the installing of a snapshot apart.
func (h *Host) upkeepStep() (worked bool, err error) {
	g, chore := h.takeChore()
	if g == nil {
		return false, nil
	}
	if err := chore(g); err != nil {
		return false, fmt.Errorf("maintain consensus group %d: %w", g.id, err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	g.ringUpkeep()
	return true, nil
}

func (h *Host) takeChore() (*Group, func(*Group) error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for g := h.chores.pop(); g != nil; g = h.chores.pop() {
		if chore := g.chore(); chore != nil {
			return g, chore
		}
	}
	return nil, nil
}

func (g *Group) chore() func(*Group) error {
	switch {
	case g.removed:
		if g.drained() && !g.transfer.downloading() && len(g.garbage.shelves) > 0 {
			return (*Group).erase
		}
	case g.drained():
		return (*Group).resume
	case g.id == rootQuorum && g.host.reconsidered != g.host.reconsidering:
		return func(g *Group) error { return g.host.reconsider() }
	case g.owesPledge():
		return (*Group).syncPledge
	case g.garbage.entriesThrough < g.log.base.index:
		return (*Group).sweepEntries
	case g.compactable(g.applied.index):
		return (*Group).compact
	case len(g.garbage.editions) > 0:
		return (*Group).sweepEdition
	}
	return nil
}

func (g *Group) ringUpkeep() {
	if g.chore() != nil {
		g.host.chores.push(g)
	}
}

// compactable reports whether the log is too long, and its oldest stretch ends
// by the given index.
func (g *Group) compactable(through uint64) bool {
	limitBytes := g.host.logBytes
	if g.id != rootQuorum && (g.fenced() || g.host.stranded()) {
		limitBytes *= strandedLogFactor
	} else if g.host.now < g.transfer.keepLogUntil {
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

func (g *Group) sweepEdition() error {
	h := g.host
	h.mu.Lock()
	prefix := dataPrefix(g.id, g.garbage.editions[0])
	h.mu.Unlock()
	next, done, err := sweep(h.state, prefix, g.garbage.nextKey, func([]byte) bool { return true })
	h.mu.Lock()
	defer h.mu.Unlock()
	g.garbage.nextKey = next
	if done {
		g.garbage.editions, g.garbage.nextKey = g.garbage.editions[1:], nil
	}
	return err
}

// erase lets a removed group's machine go, and deletes a batch of its keys.
func (g *Group) erase() error {
	select {
	case <-g.gone:
	default:
		close(g.gone)
	}
	s := g.garbage.shelves[0] // only upkeep changes them
	next, done, err := sweep(s.db, key(s.tag, uint64(g.id)), g.garbage.nextShelved, func([]byte) bool { return true })
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	g.garbage.nextShelved = next
	if done {
		g.garbage.shelves, g.garbage.nextShelved = g.garbage.shelves[1:], nil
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
