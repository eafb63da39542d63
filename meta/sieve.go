package meta

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// maxSifted is how many records are read from one state.
	maxSifted = 4096
	// stagingSpan is how long a file that has never had a name may be waiting for one.
	stagingSpan = time.Hour
)

// Sieve is a retention at one moment, in terms of a container's log. It goes through the
// container once, and makes pages of the records that may go.
type Sieve struct {
	// What died after these indexes is kept: all of it, the last content of a name, a
	// file that never had one, and a name that a living file once had.
	all, deleted, staged, longest uint64
	states                        []uint64 // and so is what was alive at these
	through                       uint64   // the index of the state that all this was read from
	cut                           uint64   // of the history

	deletedBytes int64 // see sieve_deleted.go
	dates        calendar
	firstOver    *lot // nil until it is needed

	// EventsFrom is the index below which events are not looked at. The sieve raises it.
	// Those that it passes may be needed then and not later, so now and then it must be zero.
	EventsFrom uint64

	table   int // in mortals
	from    []byte
	blocked bool // some inode is due and not free
	chosen  bool // and some other is both, and may be what it waits for
}

// Sieve returns one for a state that has reached an index.
func (t Tree) Sieve(r Retention, w Witness, index uint64) (*Sieve, error) {
	k, err := t.calendar()
	now := k.last().time
	if len(k) > 0 {
		now += w.Since(k.last().index)
	}
	aged := func(age time.Duration) uint64 {
		if age = max(age, r.all); age == 0 {
			return index
		}
		return min(max(k.aged(age, now), w.Aged(age)), index)
	}
	s := &Sieve{all: aged(0), deleted: aged(r.deleted), staged: aged(stagingSpan), longest: aged(r.longest()), through: index}
	s.cut, s.deletedBytes, s.dates = k.aged(max(r.longest(), minHistorySpan), now), r.deletedBytes, k
	for i, d := range k {
		if k.shows(i, now, r.tiers) {
			s.states = append(s.states, d.index)
		}
		if d.index+maxHistoryIndexes < index && now-d.time >= minHistorySpan {
			s.cut = max(s.cut, d.index)
		}
	}
	return s, err
}

// Census returns one that also cuts the history where the sieve would.
func (s *Sieve) Census(census Census) *Census {
	census.cut = s.cut
	return &census
}

// Due reports whether a RollCall is worth its commits: whether anything would expire if the
// nodes that answered the last one did so again, and those that are excused did not have to.
func (s *Sieve) Due(t Tree, excused []ident.Node) (bool, error) {
	r, registerErr := t.Register()
	k, calendarErr := t.calendar()
	bonds, err := t.bonds(func(f Foothold) bool { return f.Answers < r.Called && !slices.Contains(excused, f.Node) })
	if i := k.find(s.cut); i >= 0 && s.cut > r.cut.index {
		bonds.cut = k[i]
	}
	ahead := *s
	for err = cmp.Or(registerErr, calendarErr, err); err == nil && !ahead.Done(); {
		var keys []string
		if keys, err = ahead.sift(bonds); len(keys) > 0 {
			return true, err
		}
	}
	s.EventsFrom = ahead.EventsFrom
	return false, err
}

// Done reports whether the sieve has been through all the tables.
func (s *Sieve) Done() bool { return s.table == len(mortals) }

// Next reads on, in a state that has the last page. It returns the next, or nil if it
// has found nothing this time.
func (s *Sieve) Next(t Tree) (Task, error) {
	r, registerErr := t.Register()
	bonds, err := t.bonds(func(Foothold) bool { return true })
	if err := cmp.Or(registerErr, err); err != nil {
		return nil, err
	}
	bonds.floor = min(bonds.floor, r.floor)
	keys, err := s.sift(bonds)
	if len(keys) == 0 {
		return nil, err
	}
	return &expiryPage{s.through, keys}, err
}

// sifting is a sieve on one state.
type sifting struct {
	*Sieve
	Tree
	floor uint64
}

type record struct{ key, value []byte }

// sift goes through some records of one table.
func (s *Sieve) sift(bonds *bonds) (keys []string, _ error) {
	m, at := &mortals[s.table], &sifting{s, bonds.Tree, min(bonds.floor, s.all)}
	if s.from == nil && m.table == events {
		s.from = events.key(s.EventsFrom)
	}
	list, err := collect(bonds.Tree, m.table.key(), s.from, maxSifted, func(key, value []byte) (record, error) {
		return record{bytes.Clone(key), bytes.Clone(value)}, nil
	})
	for i := 0; i < len(list) && err == nil; i++ {
		key, value := list[i].key, list[i].value
		if last := i == len(list)-1; len(keys) == maxPageKeys || last && len(list) == maxSifted {
			s.from = key
			return keys, nil
		} else if m.table == events && (last || keyNumber(key, 0) > at.floor) {
			break // by the last, a follower knows that it has come to the end
		}
		due, free := len(key) >= m.keyBytes, false
		if due && m.due != nil {
			due, err = m.due(at, key, value)
		}
		if due && err == nil {
			free, err = m.free(bonds, key, value)
		}
		if s.blocked, s.chosen = s.blocked || due && !free, s.chosen || free; free {
			keys = append(keys, string(key))
		}
	}
	// Directories go from the bottom up, a level in each round.
	if m.table != inodeGraves || !s.blocked || !s.chosen {
		s.table++
	}
	s.from, s.blocked, s.chosen = nil, false, false
	return keys, err
}

// passes reports whether a grave is old enough to be looked into.
func (s *sifting) passes(key, value []byte) (bool, error) {
	var g grave
	err := decode(key, value, g.code)
	return g.died <= s.floor && err == nil, err
}

func (s *sifting) version(key, value []byte) (bool, error) {
	if old, err := s.passes(key, value); !old {
		return false, err
	}
	g, _, err := s.lifeOf(key, value, Ino(keyNumber(key, 0)), keyOp(key, 1))
	return !g.spans(s.states), err
}

func (s *sifting) inode(key, value []byte) (bool, error) {
	return s.judgeInode(key, value, s.overflows)
}

// judgeInode leaves to a function those that only the deleted rule would keep.
func (s *sifting) judgeInode(key, value []byte, deleted func(Inode, grave) (bool, error)) (bool, error) {
	if old, err := s.passes(key, value); !old {
		return false, err
	}
	n, leans, err := s.leans(key)
	if err != nil || !leans {
		return true, err
	}
	switch g, _, err := s.lifeOf(key, value, n.Ino, n.Version); {
	case err != nil:
		return false, err
	case n.neverNamed:
		return g.died <= s.staged, nil
	case n.into != 0:
		return true, nil // the survivor has its content
	case g.spans(s.states):
		return false, nil
	case g.died <= s.deleted:
		return true, nil
	default:
		if succeeded, err := s.succeeded(n, g); succeeded || err != nil {
			return succeeded, err
		}
		return deleted(n, g)
	}
}

func (s *sifting) event(key, _ []byte) (bool, error) {
	s.EventsFrom = keyNumber(key, 0)
	return true, nil
}
