package meta

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"
	"sort"
)

// Some databases write ever new names, so that to keep each deleted file is to keep all
// that they ever wrote. A limit on the deleted rule lets the largest go first, which leaves
// documents alone, and of those that are about as large the oldest.

// minDeletedBytes is what a file counts for at least, since its records take room too.
const minDeletedBytes = 4 << 10

// lot is some deleted files that go together.
type lot struct {
	sizeBits int
	date     int // the first in the calendar at which they were dead
}

// compare puts first those that are kept longest.
func (a lot) compare(b lot) int {
	return cmp.Or(cmp.Compare(a.sizeBits, b.sizeBits), cmp.Compare(b.date, a.date))
}

func (s *sifting) lotOf(n Inode, g grave) (_ lot, bytes int64) {
	bytes = max(n.DataBytes, minDeletedBytes)
	return lot{bits.Len64(uint64(bytes)), sort.Search(len(s.dates), func(i int) bool { return s.dates[i].index >= g.died })}, bytes
}

// overflows reports whether there is no room for a file that only the deleted rule keeps.
func (s *sifting) overflows(n Inode, g grave) (_ bool, err error) {
	if s.deletedBytes == 0 {
		return false, nil
	}
	if s.firstOver == nil {
		if s.firstOver, err = s.weigh(); err != nil {
			return false, err
		}
	}
	own, _ := s.lotOf(n, g)
	return own.compare(*s.firstOver) >= 0, nil
}

// weigh returns the first lot that there is no room for.
func (s *sifting) weigh() (*lot, error) {
	lots := map[lot]int64{}
	err := s.each(inodeGraves.key(), nil, func(key, value []byte) error {
		_, err := s.judgeInode(key, value, func(n Inode, g grave) (bool, error) {
			own, bytes := s.lotOf(n, g)
			lots[own] = min(lots[own]+min(bytes, maxDeletedBytes+1), maxDeletedBytes+1)
			return false, nil
		})
		return err
	})
	room := s.deletedBytes
	for _, l := range slices.SortedFunc(maps.Keys(lots), lot.compare) {
		if room -= lots[l]; room < 0 {
			return &l, err
		}
	}
	return &lot{sizeBits: 64}, err
}
