package hc

import (
	"cmp"
	"fmt"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// entryOverheadBytes is roughly what an entry costs besides its command.
	entryOverheadBytes = 64

	// A full log is this many stretches. The oldest is what compaction removes,
	// and half of one is kept in memory.
	stretchesPerLog = 8
)

// position identifies an entry.
type position struct{ index, term uint64 }

func positionOf(e *raftpb.Entry) position { return position{index: e.GetIndex(), term: e.GetTerm()} }

func (p *position) fields(c *codec.Codec) {
	codec.Uint(c, &p.index)
	codec.Uint(c, &p.term)
}

// vote is raft's hard state.
type vote struct{ term, candidate, commit uint64 }

func (v *vote) fields(c *codec.Codec) {
	codec.Uint(c, &v.term)
	codec.Uint(c, &v.candidate)
	codec.Uint(c, &v.commit)
}

func weigh(entries ...*raftpb.Entry) (bytes int64) {
	for _, e := range entries {
		bytes += entryOverheadBytes + int64(len(e.GetData()))
	}
	return bytes
}

// raftLog reads the entries of one group that have been written to the log
// database: those after base, through last. The host's lock guards it.
type raftLog struct {
	db           *kv.DB
	group        GroupID
	stretchBytes int64

	base      position
	last      uint64
	tail      []*raftpb.Entry // the newest entries, through last
	tailBytes int64
	stretches []stretch
	bytes     int64 // of all stretches
	failed    bool  // the database could not be read

	tombstone uint64 // the index of one that was not yet applied at opening
}

// stretch is a run of appends. Entries that were overwritten still count.
type stretch struct {
	last  uint64
	bytes int64
}

// openLog loads a group's log and brings it into line with its state.
//
// The two databases are not written together. The log is synced before its
// entries are applied, and the state before the log is cut, so the log holds
// the applied entry unless a snapshot has overtaken it. In that case nothing in
// it is of use: up to the snapshot it is covered, and from there on it
// contradicts a committed entry. Nor is anything of use that an earlier
// generation left after the applied entry, and if that generation was
// abandoned the log may even begin beyond that.
func openLog(db *kv.DB, group GroupID, at head, limitBytes int64) (*raftLog, vote, error) {
	applied := at.position
	l := &raftLog{db: db, group: group, stretchBytes: limitBytes / stretchesPerLog}
	var v vote
	if err := joinFork(db, group, at); err != nil {
		return nil, v, err
	}
	if _, err := load(db, key(tagVote, uint64(group)), v.fields); err != nil {
		return nil, v, err
	}
	if _, err := load(db, key(tagBase, uint64(group)), l.base.fields); err != nil {
		return nil, v, err
	}
	if l.base.index > applied.index && (!at.restored || generationOf(l.base.term) >= at.generation) {
		return nil, v, l.damaged(applied.index + 1)
	}
	l.last = l.base.index
	matches, stored := l.base == applied, l.last
	err := l.scan(l.last+1, func(e *raftpb.Entry) bool {
		stored = e.GetIndex()
		if stored <= applied.index || matches && stored == l.last+1 && generationOf(e.GetTerm()) == at.generation {
			l.extend(e)
			matches = matches || positionOf(e) == applied
			if l.tombstone == 0 && stored > applied.index && isTombstone(e) {
				l.tombstone = stored
			}
		}
		return true
	})
	switch {
	case err != nil:
		return nil, v, err
	case v.commit > max(stored, applied.index):
		return nil, v, l.damaged(stored + 1)
	case !matches && !at.restored, generationOf(v.term) > at.generation:
		return nil, v, fmt.Errorf("the log and the state of consensus group %d do not fit: %w", group, errAmnesia)
	}

	var b kv.Batch
	if !matches {
		l = &raftLog{db: db, group: group, stretchBytes: l.stretchBytes, base: applied, last: applied.index}
		b.Put(key(tagBase, uint64(group)), codec.Encode(applied.fields))
	}
	for i := l.last + 1; i <= stored; i++ {
		b.Delete(key(tagEntry, uint64(group), i))
	}
	if term := max(applied.term, firstTerm(at.generation)); v.term < term {
		v.term, v.candidate = term, 0
	}
	v.commit = min(max(v.commit, applied.index), l.last)
	if b.Len() == 0 {
		return l, v, nil
	}
	b.Put(key(tagVote, uint64(group)), codec.Encode(v.fields))
	return l, v, db.Write(&b)
}

func (l *raftLog) damaged(index uint64) error {
	l.failed = true
	return fmt.Errorf("the log of consensus group %d is damaged at entry %d: check the disk, and join again with an empty data directory", l.group, index)
}

// scan visits the stored entries from an index on, until visit returns false.
func (l *raftLog) scan(index uint64, visit func(*raftpb.Entry) bool) error {
	prefix := key(tagEntry, uint64(l.group))
	var damage error
	err := l.db.Scan(prefix, key(tagEntry, uint64(l.group), index), func(k, value []byte) bool {
		var e *raftpb.Entry
		if numberAfter(prefix, k) != index || codec.Decode(value, func(c *codec.Codec) { entryFields(&e, index, c) }) != nil {
			damage = l.damaged(index)
			return false
		}
		index++
		return visit(e)
	})
	l.failed = l.failed || err != nil
	return cmp.Or(err, damage)
}

// extend notes that an entry has been written, in place of any from its index on.
func (l *raftLog) extend(e *raftpb.Entry) {
	if e.GetIndex() <= l.last {
		kept := len(l.tail) - int(min(l.last+1-e.GetIndex(), uint64(len(l.tail))))
		l.tailBytes -= weigh(l.tail[kept:]...)
		l.tail = l.tail[:kept]
	}
	bytes := weigh(e)
	l.last = e.GetIndex()
	l.tail = append(l.tail, e)
	l.tailBytes += bytes
	for len(l.tail) > 1 && l.tailBytes > l.stretchBytes/2 {
		l.tailBytes -= weigh(l.tail[0])
		l.tail[0] = nil
		l.tail = l.tail[1:]
	}

	if n := len(l.stretches); n == 0 || l.stretches[n-1].bytes >= l.stretchBytes {
		l.stretches = append(l.stretches, stretch{})
	}
	s := &l.stretches[len(l.stretches)-1]
	s.last, s.bytes = l.last, s.bytes+bytes
	l.bytes += bytes
}

// cut forgets the oldest stretch, which must have been applied.
func (l *raftLog) cut() error {
	s := l.stretches[0]
	index := max(s.last, l.base.index)
	term, err := l.Term(index)
	if err != nil {
		return err
	}
	l.base = position{index: index, term: term}
	l.stretches, l.bytes = l.stretches[1:], l.bytes-s.bytes
	return nil
}

// FirstIndex implements raft.Storage.
func (l *raftLog) FirstIndex() (uint64, error) { return l.base.index + 1, nil }

// LastIndex implements raft.Storage.
func (l *raftLog) LastIndex() (uint64, error) { return l.last, nil }

// Term implements raft.Storage.
func (l *raftLog) Term(index uint64) (uint64, error) {
	if index == l.base.index {
		return l.base.term, nil
	}
	entries, err := l.Entries(index, index+1, 0)
	if err != nil {
		return 0, err
	}
	return entries[0].GetTerm(), nil
}

// Entries implements raft.Storage.
func (l *raftLog) Entries(lo, hi, maxBytes uint64) ([]*raftpb.Entry, error) {
	if lo <= l.base.index {
		return nil, raft.ErrCompacted
	}
	if hi > l.last+1 {
		return nil, raft.ErrUnavailable
	}
	var entries []*raftpb.Entry
	var bytes uint64
	take := func(e *raftpb.Entry) bool {
		if bytes += uint64(weigh(e)); bytes > maxBytes && len(entries) > 0 {
			return false
		}
		entries = append(entries, e)
		return e.GetIndex()+1 < hi
	}
	if inMemory := l.last + 1 - uint64(len(l.tail)); lo >= inMemory {
		slices.Values(l.tail[lo-inMemory:])(take)
	} else if err := l.scan(lo, take); err != nil {
		return nil, err
	}
	if len(entries) == 0 {
		return nil, l.damaged(lo)
	}
	return entries, nil
}
