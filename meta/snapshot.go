package meta

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// SnapshotsName is where a mount shows a container's snapshots, in its top directory.
	SnapshotsName = ".snapshots"
	// MaxSnapshots is for each container.
	MaxSnapshots = 256
)

// ErrSnapshotGone ends the reading of a snapshot that has been dropped.
var ErrSnapshotGone = errors.New("the snapshot has been removed")

// Snapshot is a container's namespace as it was at one place in its log. Taking one
// copies nothing: see snapshot_saved.go.
type Snapshot struct {
	ID     uint64 // from 1, in the order of their taking
	Name   string
	Index  uint64
	Origin ident.Node
	Time   time.Time
}

func (s *Snapshot) code(c *codec.Codec) {
	c.String(&s.Name)
	codec.Uint(c, &s.Index)
	codec.Uint(c, &s.Origin)
	c.Time(&s.Time)
}

// shelf is what each command must know of the snapshots. It is a part of Info, so a
// container that has none reads nothing for them.
type shelf struct {
	last   uint64 // the highest ID so far
	newest uint64 // of those that there are; zero for none
	untidy bool   // records may be saved under IDs that have been dropped
}

func (s *shelf) code(c *codec.Codec) {
	codec.Uint(c, &s.last)
	codec.Uint(c, &s.newest)
	c.Bool(&s.untidy)
}

// HasSnapshots reports whether there are any.
func (in Info) HasSnapshots() bool { return in.shelf.newest != 0 }

// Untidy reports whether TidySnapshots has work to do.
func (in Info) Untidy() bool { return in.shelf.untidy }

// Snapshots lists them, oldest first.
func (t Tree) Snapshots() ([]Snapshot, error) {
	return collect(t, snapshots.key(), snapshots.key(1), math.MaxInt, func(key, value []byte) (Snapshot, error) {
		s := Snapshot{ID: keyNumber(key, 0)}
		err := decode(key, value, s.code)
		return s, err
	})
}

// Snapshot finds one by its name.
func (t Tree) Snapshot(name string) (Snapshot, error) {
	all, err := t.Snapshots()
	i := slices.IndexFunc(all, func(s Snapshot) bool { return s.Name == name })
	if i < 0 {
		return Snapshot{}, orRefusal(err, ErrNotFound)
	}
	return all[i], nil
}

// snapshotIndexes returns their places in the log, in order, with those of dropped ones that
// some node may still be showing. One may share its index with ops before and after it.
func (t Tree) snapshotIndexes() (indexes []uint64, err error) {
	all, err := t.Snapshots()
	indexes, droppedErr := collect(t, snapshotGraves.key(), nil, math.MaxInt, func(key, _ []byte) (uint64, error) {
		return keyNumber(key, 0), nil
	})
	for _, s := range all {
		indexes = append(indexes, s.Index)
	}
	slices.Sort(indexes)
	return indexes, errors.Join(err, droppedErr)
}

// snapshot frees the grave of one once every node has seen it go. Until then a node may
// make copies that share its blobs, without having those.
func (b *bonds) snapshot(key, _ []byte) (bool, error) { return keyNumber(key, 1) <= b.floor, nil }

// In returns the tree as a snapshot has it, or else ErrSnapshotGone. Only
// its inodes, entries, extended attributes and their versions are of that time. The
// receiver must be a committed state: ops that are laid over one save nothing.
func (t Tree) In(s Snapshot) (Tree, error) {
	var there Snapshot
	err := t.read(snapshots.key(s.ID), there.code)
	// If a failover has lost it, another may have its ID.
	if errors.Is(err, ErrNotFound) || err == nil && (there.Name != s.Name || there.Index != s.Index || !there.Time.Equal(s.Time)) {
		err = ErrSnapshotGone
	}
	return Tree{frozen{t.Reader, s.ID}}, err
}

// TakeSnapshot makes one of all that has committed before it.
type TakeSnapshot struct{ Name string }

func (*TakeSnapshot) kind() kind             { return kindTakeSnapshot }
func (op *TakeSnapshot) code(c *codec.Codec) { c.String(&op.Name) }

func (op *TakeSnapshot) apply(t *txn) error {
	t.Uncertain = true
	all, err := t.Snapshots()
	switch {
	case err != nil:
		return err
	case t.orphan:
		return nil // its moment has been lost, and no other must pass for that
	case len(op.Name) > MaxNameBytes:
		return ErrNameTooLong
	case !validName(op.Name):
		return ErrInvalid
	case slices.ContainsFunc(all, func(s Snapshot) bool { return s.Name == op.Name }):
		return ErrExists
	case len(all) >= MaxSnapshots:
		return ErrTooManySnapshots
	}
	s := Snapshot{ID: t.info.shelf.last + 1, Name: op.Name, Index: t.index, Origin: t.id.Origin, Time: t.now}
	t.put(snapshots.key(s.ID), s.code)
	t.info.shelf.last, t.info.shelf.newest = s.ID, s.ID
	t.put(infos.key(), t.info.code)
	return nil
}

// DropSnapshot removes one at once. What was saved for it is left to TidySnapshots.
type DropSnapshot struct{ Snapshot }

func (*DropSnapshot) kind() kind { return kindDropSnapshot }

func (op *DropSnapshot) code(c *codec.Codec) {
	codec.Uint(c, &op.ID)
	c.Require(op.ID != 0)
	op.Snapshot.code(c)
}

func (op *DropSnapshot) apply(t *txn) error {
	t.Uncertain = true
	if _, err := t.In(op.Snapshot); errors.Is(err, ErrSnapshotGone) {
		return ErrNotFound
	} else if err != nil {
		return err
	}
	t.Writes.Delete(snapshots.key(op.ID))
	t.Writes.Put(snapshotGraves.key(op.Index, t.index), []byte{})
	t.Writes.Delete(snapshots.key()) // tidying starts again
	left, err := t.Snapshots()
	t.info.shelf.newest, t.info.shelf.untidy = newestBefore(left, math.MaxUint64), true
	t.put(infos.key(), t.info.code)
	return err
}

// newestBefore returns the highest ID below another, or zero.
func newestBefore(all []Snapshot, id uint64) uint64 {
	for _, s := range slices.Backward(all) {
		if s.ID < id {
			return s.ID
		}
	}
	return 0
}

// Muster recalls nothing from every other node that holds a write lease. Each keeps its
// leases, and answers behind all the ops that it has acknowledged.
type Muster struct{}

func (*Muster) kind() kind        { return kindMuster }
func (*Muster) code(*codec.Codec) {}

func (*Muster) apply(t *txn) error {
	t.Uncertain = true
	for node, s := range t.leases.all {
		if node != t.id.Origin && s.Writes() {
			t.leases.change(node, func(s *Session) { s.recall(func(Rights) {}) })
		}
	}
	return nil
}

// Writes reports whether the node holds a write lease.
func (s Session) Writes() bool { return s.Held().write() }

// Answered reports whether the recalls that a session had open earlier are over.
func (s Session) Answered(earlier Session) bool {
	return s.Recall() == 0 || s.Term != earlier.Term || s.stages[0].recall >= earlier.Recall()
}
