package meta

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Expiry takes a container through these steps, each a Chore in its log:
//
//  1. A Tick dates the state, so that ages can be told without a clock (calendar.go).
//  2. A RollCall has every node log its Foothold: the oldest state that it needs.
//  3. A Census says which nodes there are, and so settles the floor: what died at or
//     below that, no node can still mean (footholds.go).
//  4. Pages remove records. One node chooses those by the retention (sieve.go), and
//     all check that no node, snapshot or other record needs them (bonds.go).
//
// None of them needs a lease: nothing that a holder can see changes.

// Chore is the notice that does a Task. To repeat it does no harm.
type Chore struct {
	Generation uint64 // the task's indexes mean nothing in another
	Nonce      uint64 // tells its proposer that it has been done
	Task       Task
}

// Task is a step of expiry.
type Task interface {
	kind() taskKind
	code(*codec.Codec)
	perform(*txn, *Register) error
}

// taskKind numbers the tasks in the stored format.
type taskKind uint8

const (
	taskTick taskKind = iota + 1
	taskRollCall
	taskCensus
	taskPage
)

var newTask = map[taskKind]func() Task{
	taskTick:     func() Task { return new(tick) },
	taskRollCall: func() Task { return new(RollCall) },
	taskCensus:   func() Task { return new(Census) },
	taskPage:     func() Task { return new(expiryPage) },
}

func (*Chore) kind() kind { return kindChore }

func (n *Chore) code(c *codec.Codec) {
	codec.Uint(c, &n.Generation)
	codec.Uint(c, &n.Nonce)
	var k taskKind
	if !c.Decoding() {
		k = n.Task.kind()
	}
	if codec.Uint(c, &k); c.Decoding() {
		if c.Require(newTask[k] != nil); newTask[k] == nil {
			return
		}
		n.Task = newTask[k]()
	}
	n.Task.code(c)
}

func (n *Chore) heed(t *txn) error {
	r, err := t.Register()
	if err != nil || t.info.Container == 0 || n.Generation != t.info.Generation {
		return orRefusal(err, ErrOutdated)
	}
	const remembered = 8 // several nodes may be waiting for theirs
	r.nonces = append(r.nonces[max(len(r.nonces)+1-remembered, 0):], n.Nonce)
	err = n.Task.perform(t, &r)
	t.put(footholds.key(), r.code)
	return err
}

// Done reports whether a state has had the chore lately.
func (n *Chore) Done(t Tree) (bool, error) {
	r, err := t.Register()
	return slices.Contains(r.nonces, n.Nonce), err
}

// Register is how far expiry has got in a container.
type Register struct {
	Called           uint64 // the index of the last RollCall
	Versions, Inodes uint64 // how many have expired

	nonces  []uint64 // of the last few chores
	counted uint64   // the last RollCall before a Census
	floor   uint64   // as that Census found it
	cut     date     // the history up to this is forgotten
	// arrivals is a stamp after the transfers of all files that came in, and have expired.
	arrivals Stamp
}

func (r *Register) code(c *codec.Codec) {
	for _, n := range [...]*uint64{&r.Called, &r.Versions, &r.Inodes, &r.counted, &r.floor} {
		codec.Uint(c, n)
	}
	codec.Slice(c, &r.nonces, func(nonce *uint64, c *codec.Codec) { codec.Uint(c, nonce) })
	r.cut.code(c)
	r.arrivals.code(c)
}

// Register returns the container's.
func (t Tree) Register() (r Register, err error) {
	err = t.readOptional(footholds.key(), r.code)
	return r, err
}
