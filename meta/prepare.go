package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Prepare begins a transfer, in the log of its destination. Its image's recipe
// must be durable there first, like that of a Write.
type Prepare struct {
	Rename Rename
	Image  Image

	generation uint64
}

// Prepare returns the first op of a rename out of this container.
func (t Tree) Prepare(op Rename, all Sessions) (*Prepare, error) {
	e, err := t.Lookup(op.FromDir, op.FromName)
	if err != nil {
		return nil, err
	}
	if op.Mode == Exchange || e.IsDir() {
		return nil, ErrCrossContainer
	}
	n, err := t.Inode(e.Ino)
	if err != nil {
		return nil, err
	}
	in, infoErr := t.Info()
	im, err := t.image(n, all)
	if err := errors.Join(infoErr, err); err != nil {
		return nil, err
	}
	return &Prepare{op, im, in.Generation}, nil
}

func (*Prepare) kind() kind { return kindPrepare }

func (op *Prepare) code(c *codec.Codec) {
	op.Rename.code(c)
	op.Image.code(c)
	codec.Uint(c, &op.generation)
}

func (op *Prepare) apply(t *txn) error {
	if err := op.check(t); err != nil {
		return err
	}
	to, err := t.side(op.Rename.ToDir, op.Rename.ToName)
	switch {
	case err != nil:
		return err
	case to.inode != nil && op.Rename.Mode == NoReplace:
		return ErrExists
	case to.inode != nil:
		if err := removable(to.inode, false); err != nil {
			return err
		}
	}
	op.reserve(t, to, op.Rename.ToName)
	return nil
}

// merge is for an orphan. It replaces nothing, since it cannot tell what its
// origin had seen.
func (op *Prepare) merge(t *txn) error {
	if err := op.check(t); err != nil {
		return err
	}
	dir, err := t.destination(op.Rename.ToDir)
	if err != nil {
		return err
	}
	at := Link{Dir: dir.Ino, Name: op.Rename.ToName}
	if err = t.vacant(at.Dir, at.Name); errors.Is(err, ErrExists) {
		at, err = t.beside(at)
	}
	if err == nil {
		op.reserve(t, side{dir: &dir}, at.Name)
	}
	return err
}

func (op *Prepare) check(t *txn) error {
	t.Uncertain = true // other nodes must be able to see it before the source decides
	open, err := t.Transfers()
	switch {
	case err != nil:
		return err
	case op.Rename.Mode == Exchange:
		return ErrCrossContainer
	case !op.Image.valid() || op.Rename.FromDir.Container() == t.info.Container:
		return ErrInvalid
	case len(open) >= maxTransfers:
		return ErrInDoubt
	}
	switch n, err := t.Tree.Inode(op.Image.Inode.Ino); {
	case errors.Is(err, ErrNotFound), errors.Is(err, ErrElsewhere):
		return nil
	case err != nil:
		return err
	case n.Hops > op.Image.Inode.Hops:
		return ErrMovedOn // it has come here since the image was taken
	}
	return ErrCrossContainer // a failover has left it in both places: see Concede
}

// reserve does all that the holder of a lease could notice, so that the finish
// needs no lease. The name gets an entry with no inode, which no Lookup can miss.
func (op *Prepare) reserve(t *txn, to side, name string) {
	p := parcel{op.Image, t.holders, to.entry, op.Rename.ToName}
	if to.inode != nil {
		to.inode.doubts++
		t.putInode(to.inode)
	} else {
		to.dir.LastOffset++
		p.entry.Offset = to.dir.LastOffset
	}
	to.dir.doubts++
	to.dir.Mtime, to.dir.Ctime = t.now, t.now
	t.putInode(to.dir)
	t.put(entries.named(name, uint64(to.dir.Ino)), new(Entry).code)

	ino := op.Image.Inode.Ino
	tr := Transfer{
		ID: TransferID{t.info.Container, t.id}, Time: t.now, generation: op.generation, digest: op.Image.digest(), stamp: t.stamp,
		From: linkOf(ino, op.Rename.FromDir, op.Rename.FromName), To: linkOf(ino, to.dir.Ino, name),
	}
	t.put(t.id.key(transfers), tr.code)
	t.put(t.id.key(parcels), p.code)
}
