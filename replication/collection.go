package replication

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
)

// Why a sweep for collection N takes nothing that is needed. Take a blob on this node,
// and a recipe that has it, or will.
//
//   - The recipe committed before its container's log had N. The sweep reads a state that
//     has N, and finds the recipe there unless it has expired.
//   - It commits later. Then its receipts carry N at least, or meta turns it back. If this
//     node gave one, it marked the blob after it had learnt of N, and the store passes over
//     such blobs. If not, the op does not count on this copy. What the op shares with the
//     version before it is not secured again, so whoever proposes it checks that version.
//   - It has yet to be secured, and this is its only copy. Then an op claims it, or the
//     sweep finds it in this node's uncommitted work, or it was put after N was learnt.
//
// A copy that is needed, but not from this node, goes only on receipts (surplus.go).

const collectionFile = "collection"

// ErrSatOut reports that a node has no record of the receipts that it gave in a collection.
var ErrSatOut = errors.New("the node has restarted since the collection began")

// collections is a node's part in them. The number is on disk before any receipt carries
// it, so that after a restart the node knows which one it cannot take part in.
type collections struct {
	known atomic.Uint64

	mu     sync.Mutex
	open   *blobstore.Collection // of the known number, or nil
	unsure bool                  // the number on disk was damaged, so no sweep is safe before one has been refused
}

func numberField(number *uint64) func(*codec.Codec) {
	return func(c *codec.Codec) { codec.Uint(c, number) }
}

func (s *Service) loadCollection() error {
	var number uint64
	err := loadRecord(s.config.Disk, collectionFile, numberField(&number))
	if errors.Is(err, codec.ErrMalformed) {
		s.config.Log.Warn("a file is damaged; sitting the next collection out", "file", collectionFile)
		s.collections.unsure, number, err = true, 0, nil
	}
	s.collections.known.Store(number)
	return err
}

// Collection returns the number of the latest collection that this node knows of. A blob
// that is put or marked after the call stays through that collection.
func (s *Service) Collection() uint64 { return s.collections.known.Load() }

// Learn tells the service that a collection has begun, which ends all earlier ones.
func (s *Service) Learn(number uint64) error {
	cs := &s.collections
	if number <= cs.known.Load() {
		return nil
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if number <= cs.known.Load() {
		return nil
	}
	if !cs.unsure {
		if err := saveRecord(cmp.Or(s.config.Reserve, s.config.Disk), collectionFile, numberField(&number)); err != nil {
			return fmt.Errorf("recording collection %d: %w", number, err)
		}
		cs.open = s.store.BeginCollection()
	}
	cs.known.Store(number)
	return nil
}

// collection returns the least number that receipts for the container must carry.
func (c *Container) collection() (uint64, error) {
	logged, err := loggedCollection(c.replica)
	if err == nil {
		err = c.s.Learn(logged)
	}
	return c.s.Collection(), err
}

func loggedCollection(r *meta.Replica) (number uint64, err error) {
	err = r.Read(func(t meta.Tree) (err error) {
		number, err = t.Collection()
		return err
	})
	return number, err
}

// take hands over the right to sweep for a collection, once.
func (cs *collections) take(number uint64) (*blobstore.Collection, error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	open := cs.open
	switch known := cs.known.Load(); {
	case number < known:
		return nil, blobstore.ErrSuperseded
	case number > known || open == nil:
		cs.unsure = cs.unsure && number > known
		return nil, ErrSatOut
	}
	cs.open = nil
	return open, nil
}
