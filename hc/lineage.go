package hc

import (
	"math"
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const maxForks = 16

// fork is a generation that began without a tombstone. The generation before it
// may have gone on past base, so a log's history is a tree.
type fork struct {
	generation uint64
	base       position // of the last entry before it
}

// lineage is the forks on the way to a state, oldest first. It travels with the
// state, so two states show by themselves where their histories part.
type lineage []fork

// branch names the part of the tree that a state is in.
func (l lineage) branch() uint64 {
	if len(l) == 0 {
		return 0
	}
	return l[len(l)-1].generation
}

// with adds a fork. Past maxForks the oldest two become one with the earlier
// base, which can only make shared too low.
func (l lineage) with(f fork) lineage {
	l = append(slices.Clone(l), f)
	if len(l) > maxForks {
		l[1].base, l = l[0].base, l[1:]
	}
	return l
}

// shared returns the index through which two histories are the same.
func (l lineage) shared(other lineage) uint64 {
	through := uint64(math.MaxUint64)
	for l.branch() != other.branch() {
		if l.branch() < other.branch() {
			l, other = other, l
		}
		through, l = min(through, l[len(l)-1].base.index), l[:len(l)-1]
	}
	return through
}

func (l *lineage) fields(c *codec.Codec) {
	var before uint64
	codec.Slice(c, (*[]fork)(l), func(f *fork, c *codec.Codec) {
		codec.Uint(c, &f.generation)
		f.base.fields(c)
		c.Require(f.generation > before)
		before = f.generation
	})
	c.Require(len(*l) <= maxForks)
}

// forked returns the head after the first entry of a generation that forks from h.
// That entry is committed by decree, and its effect is stored with the head.
// Its voters have seen the freeze, and so the container's policy.
func (h head) forked(generation, epoch uint64, voters []uint64) head {
	h.lineage = h.lineage.with(fork{generation: generation, base: h.position})
	h.position, h.restored = position{index: h.index + 1, term: firstTerm(generation)}, true
	h.generation, h.mandate, h.conf = generation, mandate{epoch: epoch}, tombstone{voters: voters}.conf()
	return h
}

// joinFork puts the first entry of a fork into a log that has its base, in the
// place of whatever followed that. The log is thus kept: should this generation
// be lost as well, its successor may start from further back.
func joinFork(db *kv.DB, group GroupID, at head) error {
	if len(at.lineage) == 0 || !at.restored || at.term != firstTerm(at.lineage.branch()) {
		return nil
	}
	base := at.lineage[len(at.lineage)-1].base
	var start position
	var e *raftpb.Entry
	if _, err := load(db, key(tagBase, uint64(group)), start.fields); err != nil {
		return err
	}
	found, err := load(db, key(tagEntry, uint64(group), base.index), func(c *codec.Codec) { entryFields(&e, base.index, c) })
	if err != nil || start != base && (!found || start.index >= base.index || positionOf(e) != base) {
		return err
	}
	return put(db, key(tagEntry, uint64(group), at.index), encodeEntry(&raftpb.Entry{Index: &at.index, Term: &at.term}))
}
