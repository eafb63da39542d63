package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A failover can lose one half of a transfer while another log keeps the other.
// Inode.Hops shows which container knows more.

// Repairs visits the ops that mend the transfers of a container that has failed
// over, each with the container to issue it in. The replicas should have caught
// up, and the orphans that can be had should have committed: a Restore that comes
// too early leaves a spare conflict copy. Any node may issue them, any number of times.
func (f *Forest) Repairs(failed ident.Container, visit func(in ident.Container, repair Change) error) error {
	for _, other := range f.Containers() {
		for after := Ino(0); other != failed; {
			page, err := from(f, other, func(t Tree) ([]traveller, error) { return t.travellers(after) })
			if err != nil {
				return err
			} else if len(page) == 0 {
				break
			}
			for _, there := range page {
				in, repair, err := f.repair(failed, other, there)
				if repair != nil && err == nil {
					err = visit(in, repair)
				}
				if after = there.Ino; err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// traveller is a file that has come into a container, or gone out of it.
type traveller struct {
	Inode
	passage
}

func (t Tree) travellers(after Ino) ([]traveller, error) {
	const perPage = 256
	page, err := collect(t, passages.key(), passages.key(uint64(after)+1), perPage, func(key, value []byte) (v traveller, err error) {
		v.Ino = Ino(keyNumber(key, 0))
		err = decode(key, value, v.passage.code)
		return v, err
	})
	for i := 0; i < len(page) && err == nil; i++ {
		page[i].Inode, err = t.record(page[i].Ino)
	}
	return page, err
}

// repair returns the op, if any, that reconciles a container that has failed over
// with what another knows of a file.
func (f *Forest) repair(failed, other ident.Container, there traveller) (in ident.Container, _ Change, _ error) {
	repair, err := from(f, failed, there.repair)
	if _, restores := repair.(*Restore); restores {
		return other, repair, err
	} else if repair != nil || err != nil || there.MovedTo != 0 {
		return failed, repair, err
	}
	// A copy whose departure was lost may have moved on before it could be conceded.
	// The one that has made fewer moves gives up the number, and keeps its content.
	at, err := f.pursue(there.Ino, failed)
	if err != nil { // the trail may have expired
		if double, found, findErr := f.double(there.Ino, other); found || findErr != nil {
			at, err = double, findErr
		}
	}
	switch {
	case errors.Is(err, ErrNotFound):
	case err != nil && !errors.Is(err, ErrElsewhere):
		return 0, nil, err
	case at.In == other:
	case at.Hops >= there.Hops:
		return other, &Concede{there.Ino, at.Hops, passage{transfer: TransferID{To: at.In}}}, nil
	case err == nil:
		return at.In, &Concede{there.Ino, there.Hops, passage{transfer: there.transfer}}, nil
	}
	return 0, nil, nil
}

// pursue follows a file's moves from one container on. Beside ErrElsewhere it gives
// the container that the file has yet to arrive in.
func (f *Forest) pursue(ino Ino, c ident.Container) (Located, error) {
	at, err := f.inode(c, ino)
	for errors.Is(err, ErrElsewhere) {
		next, nextErr := f.inode(at.MovedTo, ino)
		if errors.Is(nextErr, ErrNotFound) || nextErr == nil && next.Hops < at.Hops ||
			errors.Is(nextErr, ErrElsewhere) && next.Hops <= at.Hops {
			return Located{at.Inode, at.MovedTo}, err
		}
		at, err = next, nextErr
	}
	return at, err
}

// double looks for a file in all containers but the one that is known to have it.
func (f *Forest) double(ino Ino, known ident.Container) (_ Located, found bool, _ error) {
	for _, c := range f.Containers() {
		if at, err := f.inode(c, ino); c != known && !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrElsewhere) {
			return at, err == nil, err
		}
	}
	return Located{}, false, nil
}

// repair compares the file with what a container that has failed over has of it.
func (there traveller) repair(failed Tree) (Change, error) {
	in, infoErr := failed.Info()
	_, inDoubt, doubtErr := failed.Get(there.transfer.Op.key(transfers))
	r, err := failed.Register()
	if err := errors.Join(infoErr, doubtErr, err); err != nil {
		return nil, err
	}
	switch n, err := failed.Inode(there.Ino); {
	case errors.Is(err, ErrNotFound) && there.MovedTo != 0 && there.stamp.Compare(r.arrivals) <= 0 && r.arrivals != Stamp{}:
		return nil, nil // it did arrive, and has expired
	case err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrElsewhere):
		return nil, err
	case n.Hops >= there.Hops:
		return nil, nil
	case err == nil:
		return &Concede{there.Ino, there.Hops, passage{transfer: there.transfer, digest: there.digest}}, nil
	case there.MovedTo == in.Container && !inDoubt && !there.restored:
		return &Restore{there.Ino, there.Hops}, nil
	}
	return nil, nil
}

// Concede gives up a file whose departure was lost, and which another container
// has. If it has changed here since, it stays under its names with a new number.
type Concede struct {
	Ino     Ino
	hops    uint64
	passage passage
}

func (*Concede) kind() kind { return kindConcede }

func (op *Concede) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	codec.Uint(c, &op.hops)
	op.passage.code(c)
	c.Require(validContainer(op.passage.transfer.To))
}

func (op *Concede) apply(t *txn) error {
	t.Uncertain = true
	n, err := t.record(op.Ino)
	// Two containers have a file after as many moves only if it has been doubled.
	current := n.Hops > op.hops || n.Hops == op.hops && op.passage.transfer.To == t.info.Container
	if err != nil || n.IsDir() || n.MovedTo != 0 || current {
		return err
	}
	im, err := t.image(n, t.leases.all)
	if err != nil && !errors.Is(err, ErrCrossContainer) {
		return err
	}
	var kept Inode
	if n.Links > 0 && (err != nil || im.digest() != op.passage.digest) {
		if kept, err = t.duplicate(n); err != nil {
			return err
		}
	}
	for range n.Links {
		at, _, err := t.nameOf(n.Ino, 0)
		if err = errors.Join(err, t.unlink(at)); err == nil && kept.Ino != 0 {
			err = t.link(linkOf(kept.Ino, at.Dir, at.Name))
		}
		if err != nil {
			return err
		}
	}
	return t.leave(n.Ino, op.hops, passage{transfer: op.passage.transfer, stamp: t.stamp})
}

// Restore brings back, once and as a conflict copy, a file whose arrival was lost.
type Restore struct {
	Ino  Ino
	hops uint64
}

func (*Restore) kind() kind { return kindRestore }

func (op *Restore) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	codec.Uint(c, &op.hops)
}

func (op *Restore) apply(t *txn) error {
	t.Uncertain = true
	n, recordErr := t.record(op.Ino)
	p, err := t.passage(op.Ino)
	if err := errors.Join(recordErr, err); err != nil || !n.departed() || n.Hops != op.hops || p.restored {
		return err
	}
	p.restored = true
	t.put(passages.key(uint64(op.Ino)), p.code)
	c, err := t.duplicate(n)
	if err != nil {
		return err
	}
	return t.strand(c)
}
