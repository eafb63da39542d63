package meta

import (
	"errors"
	"math"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A graft is an entry that names the top of another container. In the parent's
// tree a stand-in has that number: it carries the name, is leased with its
// directory as a file is, and gives ErrElsewhere to whoever asks for the inode.

// GraftState is what has become of a container in the log of its parent.
type GraftState uint8

// The states. Their numbers are part of the stored format.
const (
	GraftUnknown GraftState = iota
	GraftMade
	GraftRefused
	GraftPruned
)

// GraftOutcome is kept for good, so that no repeat of a Graft can change it.
type GraftOutcome struct {
	Container ident.Container
	State     GraftState
	Refusal   Refusal // why, if it was refused
}

func (g *GraftOutcome) code(c *codec.Codec) {
	codec.Uint(c, &g.State)
	codec.Uint(c, &g.Refusal)
}

// Graft returns what has become of a container that was to be grafted into this one.
func (t Tree) Graft(c ident.Container) (GraftOutcome, error) {
	g := GraftOutcome{Container: c}
	if err := t.read(grafts.key(uint64(c)), g.code); !errors.Is(err, ErrNotFound) {
		return g, err
	}
	in, err := t.info()
	if in.Sealed {
		g.State, g.Refusal = GraftRefused, ErrNotFound
	}
	return g, err
}

// Grafts returns every outcome that is recorded.
func (t Tree) Grafts() ([]GraftOutcome, error) {
	return collect(t, grafts.key(), nil, math.MaxInt, func(key, value []byte) (GraftOutcome, error) {
		g := GraftOutcome{Container: ident.Container(keyNumber(key, 0))}
		err := decode(key, value, g.code)
		return g, err
	})
}

// Graft gives a new container its name. Every node's Graft of one container has
// the outcome of the first.
type Graft struct {
	Container ident.Container
	Dir       Ino
	Name      string
	// Insists is for a container that has content and no name, because a failover
	// lost its graft. It overrides a refusal, and takes a conflict name if it must.
	Insists bool
}

// Graft returns the op that gives the container the name in its charter.
func (ch Charter) Graft() *Graft { return &Graft{Container: ch.Container, Dir: ch.Dir, Name: ch.Name} }

func (*Graft) kind() kind { return kindGraft }

func (op *Graft) code(c *codec.Codec) {
	codec.Uint(c, &op.Container)
	codec.Uint(c, &op.Dir)
	c.String(&op.Name)
	c.Bool(&op.Insists)
}

func (op *Graft) apply(t *txn) error {
	g, err := t.graft(op.Container)
	switch {
	case err != nil, g.State == GraftMade:
		return err
	case g.State == GraftPruned:
		return ErrNotFound
	case g.State == GraftRefused && !op.Insists:
		return g.Refusal
	}
	dir, err := op.directory(t)
	if refusal, refused := errors.AsType[Refusal](err); refused && refusal != ErrInDoubt {
		t.put(grafts.key(uint64(op.Container)), (&GraftOutcome{State: GraftRefused, Refusal: refusal}).code)
		return t.decline(refusal)
	} else if err != nil {
		return err
	}
	t.put(grafts.key(uint64(op.Container)), (&GraftOutcome{State: GraftMade}).code)
	t.putInode(&Inode{Ino: TopOf(op.Container), Mode: TypeDir, MovedTo: op.Container})
	return t.place(linkOf(TopOf(op.Container), dir.Ino, op.Name))
}

func (op *Graft) directory(t *txn) (Inode, error) {
	if op.Insists {
		return t.destination(op.Dir)
	}
	dir, err := t.directory(op.Dir)
	if err == nil {
		err = t.vacant(op.Dir, op.Name)
	}
	return dir, err
}

// graft reads an outcome. No lease covers those.
func (t *txn) graft(c ident.Container) (GraftOutcome, error) {
	// A container is younger than its parent, so grafts never form a cycle.
	if t.Uncertain = true; c <= t.info.Container || !validContainer(c) {
		return GraftOutcome{}, ErrInvalid
	}
	return t.Graft(c)
}

// Prune takes a container's name away, or sees to it that it never gets one.
// This log cannot know that the container is empty: its Seal must have committed.
type Prune struct{ Container ident.Container }

func (*Prune) kind() kind             { return kindPrune }
func (op *Prune) code(c *codec.Codec) { codec.Uint(c, &op.Container) }

func (op *Prune) apply(t *txn) error {
	g, err := t.graft(op.Container)
	if err != nil {
		return err
	}
	t.put(grafts.key(uint64(op.Container)), (&GraftOutcome{State: GraftPruned}).code)
	if g.State != GraftMade {
		return nil
	}
	at, err := t.Place(TopOf(op.Container))
	if err != nil {
		return err
	}
	return t.unlink(at)
}
