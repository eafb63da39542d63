package replication

import (
	"encoding/binary"
	"sort"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
)

// maxCandidates take 64 MiB. A store with more records is swept a range of names at a time.
const maxCandidates = 4 << 20

// What a sweep knows of a record.
const (
	isHeld   = 1 << iota
	isNeeded // some committed recipe has its blob
	mustStay // this very form is owed, or uncommitted, or not known to be replaced
)

// candidate stands for a record by the two ends of its name: all forms of a blob begin
// alike, and end differently. Names that are alike at both ends share their flags, which
// can only keep garbage.
type candidate struct {
	head  uint64
	tail  uint32
	flags atomic.Uint32
}

func headOf(name chunk.Hash) uint64 { return binary.BigEndian.Uint64(name[:]) }
func tailOf(name chunk.Hash) uint32 { return binary.BigEndian.Uint32(name[len(name)-4:]) }

// surplus reports whether it is a durable copy of something needed, that is not known to be owed.
func (c *candidate) surplus() bool { return c.flags.Load() == isHeld|isNeeded }

// candidates are the records of a range of names, in order. Flags may be set concurrently.
type candidates []candidate

// listCandidates returns some from a name on, and where to go on if they are not all.
func listCandidates(store *blobstore.Store, from chunk.Hash, limit int) (cs candidates, next *chunk.Hash, err error) {
	cs = make(candidates, 0, min(int(store.Usage().Blobs)+1024, limit))
	err = store.List(from, func(name chunk.Hash, why blobstore.Reason) (bool, error) {
		if len(cs) == limit {
			next = new(name)
			return false, nil
		}
		cs = append(cs, candidate{head: headOf(name), tail: tailOf(name)})
		if why&blobstore.Held != 0 {
			cs[len(cs)-1].flags.Store(isHeld)
		}
		return true, nil
	})
	return cs, next, err
}

// forms returns those of a blob.
func (cs candidates) forms(blob chunk.Hash) candidates {
	head := headOf(blob)
	first := sort.Search(len(cs), func(i int) bool { return cs[i].head >= head })
	end := first
	for end < len(cs) && cs[end].head == head {
		end++
	}
	return cs[first:end]
}

func (cs candidates) flagAll(flag uint32) {
	for i := range cs {
		cs[i].flags.Or(flag)
	}
}

func (cs candidates) flag(name chunk.Hash, flag uint32) {
	for i := range cs {
		if cs[i].tail == tailOf(name) {
			cs[i].flags.Or(flag)
		}
	}
}

// find returns a record's, or nil.
func (cs candidates) find(name chunk.Hash) *candidate {
	forms := cs.forms(name)
	for i := range forms {
		if forms[i].tail == tailOf(name) {
			return &forms[i]
		}
	}
	return nil
}

func (cs candidates) count(is func(*candidate) bool) (n int64) {
	for i := range cs {
		if is(&cs[i]) {
			n++
		}
	}
	return n
}
