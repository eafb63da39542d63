package replication

import (
	"encoding/binary"
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// Nodes sweep at different times, and one may keep a blob for another container's sake.
// So a set is not pruned by what a sweep removes, but by the recipes: each holder does that
// when a collection reaches the container's log, by when its versions have expired. The
// number of that collection is the set's era, and only sets of the present era are compared.
// So none names a blob that a sweep may have taken, and garbage is never fetched back.

// fence returns the number of the container's latest collection.
func (c *Container) fence() uint64 {
	number, _ := loggedCollection(c.replica) // a replica that cannot be read has none yet
	return number
}

// pruneIfDue is for the held follower, which does not wait for it.
func (c *Container) pruneIfDue() {
	t, fence := &c.tally, c.fence()
	if t.era.Load() == fence || !t.pruning.CompareAndSwap(false, true) {
		return
	}
	c.following.Add(1)
	c.s.spawn(func() {
		defer c.following.Done()
		if err := c.prune(fence); err == nil {
			t.era.Store(fence)
		} else if c.life.Err() == nil {
			c.s.config.Log.Debug("cannot prune the list of held blobs", "container", c.id, "cause", err)
			_ = wait.For(c.life, reconcilePause)
		}
		t.pruning.Store(false)
		c.held.woken.Raise() // to try again, or for a collection that has begun meanwhile
	})
}

// prune may drop a blob that is committed meanwhile, which comparing with another holder makes good.
func (c *Container) prune(era uint64) error {
	t := &c.tally
	if done, err := t.set.Era(); err != nil || done == era { // it was done before a restart
		return err
	}
	if err := t.flush(); err != nil {
		return err
	}
	members, err := t.set.Len()
	if err != nil {
		return err
	}
	needed := make(filter, members+minFilterWords)
	if members > 0 {
		passOver := func(err error) error {
			if errors.Is(err, ErrLost) || errors.Is(err, codec.ErrMalformed) {
				return nil
			}
			return err
		}
		err = contents(c.s.config.Forest, c.id, func(v meta.Content) error {
			return v.Recipe.Salvage(c.life, hastyGetter{c.s, c.id}, v.Like, passOver, func(blob chunk.Hash, _ int64) error {
				needed.add(blob)
				return c.life.Err()
			})
		})
	}
	if err != nil {
		return err
	}
	return t.set.Prune(era, needed.has)
}

// filter is a Bloom filter. With a word for each hash it errs once in 170,000 times.
type filter []uint32

const minFilterWords = 1024

// probe returns one of a hash's bits, of which each four of its bytes choose one.
func (f filter) probe(h chunk.Hash, at int) (word *uint32, bit uint32) {
	n := binary.LittleEndian.Uint32(h[at:])
	return &f[int(n/32)%len(f)], 1 << (n % 32)
}

func (f filter) add(h chunk.Hash) {
	for at := 0; at < len(h); at += 4 {
		word, bit := f.probe(h, at)
		*word |= bit
	}
}

func (f filter) has(h chunk.Hash) bool {
	for at := 0; at < len(h); at += 4 {
		if word, bit := f.probe(h, at); *word&bit == 0 {
			return false
		}
	}
	return true
}
