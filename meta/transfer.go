package meta

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A transfer renames a file into another container, in three steps:
//
//  1. Prepare, in the destination's log, stores an Image and reserves the name.
//  2. Depart or an abort, in the source's log, decides. The first one stands,
//     and it is the moment at which the rename happens (depart.go).
//  3. A finish, in the destination's log, carries the decision out (finish.go).
//
// From the first step to the last the transfer is in doubt: whatever depends on
// the decision gets ErrInDoubt.

// maxTransfers is how many can be in doubt in one container.
const maxTransfers = 64

// TransferID names a transfer by the op that prepared it.
type TransferID struct {
	To ident.Container
	Op OpID
}

func (id *TransferID) code(c *codec.Codec) {
	codec.Uint(c, &id.To)
	id.Op.code(c)
}

// Transfer is one that is in doubt, as its destination knows it.
type Transfer struct {
	ID       TransferID
	From, To Link
	Time     time.Time

	generation uint64 // of the source, when the image was taken
	digest     digest
	stamp      Stamp // after all that the destination had done
	docket     docket
}

func (tr *Transfer) code(c *codec.Codec) {
	tr.ID.code(c)
	tr.From.code(c)
	tr.To.code(c)
	c.Time(&tr.Time)
	codec.Uint(c, &tr.generation)
	c.Fixed(tr.digest[:])
	tr.stamp.code(c)
}

// Source returns the container whose log decides.
func (tr Transfer) Source() ident.Container { return tr.From.Dir.Container() }

// Transfers returns those that are in doubt. Only a committed state has any.
func (t Tree) Transfers() ([]Transfer, error) {
	all, err := collect(t, transfers.key(), nil, maxTransfers, func(key, value []byte) (tr Transfer, err error) {
		err = decode(key, value, tr.code)
		return tr, err
	})
	for i := range all {
		tr := &all[i]
		origin, err := t.Origin(tr.ID.Op.Origin)
		if err != nil {
			return nil, err
		}
		tr.docket.through = origin.Seq
		for _, other := range all {
			if other.ID.Op.Origin == tr.ID.Op.Origin && other.Source() == tr.Source() {
				tr.docket.open = append(tr.docket.open, other.ID.Op.Seq)
			}
		}
	}
	return all, err
}

// Finished reports whether a transfer to this container is over.
func (t Tree) Finished(id TransferID) (bool, error) {
	origin, originErr := t.Origin(id.Op.Origin)
	_, inDoubt, err := t.Get(id.Op.key(transfers))
	return origin.Seq >= id.Op.Seq && !inDoubt, errors.Join(originErr, err)
}

func (id OpID) key(t table) []byte { return t.key(uint64(id.Origin), id.Seq) }

// parcel is what a destination needs to finish a transfer.
type parcel struct {
	image   Image
	holders []ident.Node
	entry   Entry  // what the name holds meanwhile, or only the offset that it is to have
	wanted  string // the name, unless a merge had to take another
}

func (p *parcel) code(c *codec.Codec) {
	p.image.code(c)
	codeNodes(c, &p.holders)
	p.entry.code(c)
	c.String(&p.wanted)
}
