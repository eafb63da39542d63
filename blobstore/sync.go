package blobstore

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Waiting changes take memory, open files, and time to scan after a crash. One
// measure bounds all three: the bytes written, plus a price for the others.
// At syncCost a sync starts by itself, and at twice that writers wait for one.
const (
	syncCost  = 256 << 20
	entryCost = syncCost / 8192
	packCost  = syncCost / 32
)

// changes is what one sync takes to the index.
type changes struct {
	entries   map[chunk.Hash]entry
	packs     map[packID]*pack
	keys      map[string][]byte // others that go with the entries; nil deletes one
	cost      int64
	syncIndex bool // no scan of the packs would repeat them
	damage    bool // some entry is damaged
	scheduled bool // a sync has been started for them in the background
}

func newChanges() *changes {
	return &changes{entries: map[chunk.Hash]entry{}, packs: map[packID]*pack{}, keys: map[string][]byte{}}
}

// update runs change on a blob's entry, which nothing else changes meanwhile.
func (s *Store) update(h chunk.Hash, change func(old entry) error) error {
	if err := s.admit(); err != nil {
		return err
	}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if s.err != nil {
		return s.err
	}
	old, err := s.lookup(h)
	if err != nil {
		return err
	}
	return change(old)
}

// admit returns when there is room for another change.
func (s *Store) admit() error {
	s.mu.Lock()
	c, cost, err := s.waiting, s.waiting.cost, s.err
	if err == nil && cost >= syncCost && !c.scheduled {
		c.scheduled = true
		s.background.Go(func() { _ = s.syncThrough(c) }) // a failure stays in s.err
	}
	s.mu.Unlock()
	if err == nil && cost >= 2*syncCost {
		return s.syncThrough(c)
	}
	return err
}

// replace changes a blob's entry. The caller holds writeMu and mu.
func (s *Store) replace(h chunk.Hash, old, e entry) {
	count := func(e entry, sign int64) {
		if p := s.packs[e.pack]; p != nil {
			p.count(e, sign)
			s.waiting.packs[p.id] = p
		}
	}
	count(old, -1)
	count(e, +1)
	s.waiting.entries[h] = e
	if e.damaged {
		s.waiting.keys[damageKey(h)], s.waiting.damage = []byte{}, true
	} else if old.damaged {
		s.waiting.keys[damageKey(h)] = nil
	}
	s.waiting.cost += entryCost
}

// Sync makes durable all that was put, imported or marked before the call.
// Concurrent callers share the work. After a failure the store takes no more
// changes, because what the disk holds is unknown until Open has checked it.
func (s *Store) Sync() error {
	s.mu.Lock()
	c, err := s.waiting, s.err
	if len(c.packs) == 0 {
		c = s.syncing
	}
	s.mu.Unlock()
	if c == nil || err != nil {
		return err
	}
	return s.syncThrough(c)
}

// syncThrough returns once c is durable.
func (s *Store) syncThrough(c *changes) error {
	s.syncMu.Lock()
	defer s.syncMu.Unlock()
	s.mu.Lock()
	if s.err != nil || c != s.waiting {
		defer s.mu.Unlock()
		return s.err
	}
	s.waiting, s.syncing = newChanges(), c
	packs := make(map[packID]pack, len(c.packs)) // as they are at this moment
	for id, p := range c.packs {
		packs[id] = *p
	}
	s.mu.Unlock()

	err := s.syncPacks(packs)
	if err == nil {
		err = s.index.Write(c.batch(packs))
	}
	if err == nil && c.syncIndex {
		err = s.index.Sync()
	}
	if err != nil {
		return s.fail(err) // s.syncing stays, for readers
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for id, p := range c.packs {
		p.syncedBytes = packs[id].size
	}
	s.syncing = nil
	return nil
}

// fail makes the store read-only. The caller holds syncMu.
func (s *Store) fail(cause error) error {
	err := fmt.Errorf("blobs cannot be stored: check the data directory's disk, then restart the node: %w", cause)
	s.log.Error("the blob store has become read-only", "cause", err)
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = err
	return err
}

func (s *Store) syncPacks(packs map[packID]pack) error {
	newNames := false
	for _, id := range slices.Sorted(maps.Keys(packs)) {
		p := packs[id]
		if p.syncedBytes == p.size {
			continue
		}
		if err := p.file.Sync(); err != nil {
			return errors.Join(err, rewrite(p.file, p.syncedBytes, p.size))
		}
		newNames = newNames || p.syncedBytes == 0
	}
	if newNames {
		return s.fs.SyncDir(".")
	}
	return nil
}

// rewrite writes part of a file over itself. After a failed sync the kernel
// still serves the bytes but no longer means to store them, so that the next
// Open would check them, sync nothing, and take them for durable.
func rewrite(f disk.File, from, to int64) error {
	_, err := io.Copy(io.NewOffsetWriter(f, from), io.NewSectionReader(f, from, to-from))
	return err
}

func (c *changes) batch(packs map[packID]pack) *kv.Batch {
	var b kv.Batch
	for h, e := range c.entries {
		if !e.exists() {
			b.Delete(entryKey(h))
			continue
		}
		b.Put(entryKey(h), codec.Encode(e.fields))
		if e.offset >= packs[e.pack].syncedBytes {
			b.Put(recordKey(e.location), h[:])
		}
	}
	for key, value := range c.keys {
		if value == nil {
			b.Delete([]byte(key))
		} else {
			b.Put([]byte(key), value)
		}
	}
	for id, p := range packs {
		b.Put(packKey(packPrefix, id), codec.Encode(p.fields))
	}
	return &b
}
