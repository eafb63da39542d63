package replication

import (
	"context"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
)

// part is a blob in one of its forms: whole, or a fragment.
type part struct {
	blob chunk.Hash
	form erasure.Form
}

// name is that of the part's record, in a store and on the wire.
func (p part) name() chunk.Hash { return p.form.Name(p.blob) }

// pack makes the part from the bytes of its blob, ready to travel.
func (p part) pack(data []byte) ([]byte, error) {
	data, err := p.form.Encode(p.blob, data)
	if err != nil {
		return nil, err
	}
	return blobstore.Pack(p.name(), data), nil
}

// owing says what one node is to have of a blob of some size, if anything.
type owing func(blob chunk.Hash, blobBytes int64) (form erasure.Form, owed bool)

func everyBlob(chunk.Hash, int64) (erasure.Form, bool) { return erasure.Form{}, true }

// export packs a part, which it makes if this node has the whole blob.
func (s *Service) export(p part) ([]byte, error) {
	if p.form.IsWhole() {
		return s.store.Export(p.blob)
	}
	data, err := s.store.Get(p.blob)
	if err == nil {
		return p.pack(data)
	}
	if packed, unread := s.store.Export(p.name()); unread == nil {
		return packed, nil
	}
	return nil, err
}

// holdPart marks a part as held, and makes it first if this node has only the whole blob.
func (s *Service) holdPart(p part) (found bool, err error) {
	if found, err = s.store.Mark(p.name(), blobstore.Held); found || err != nil || p.form.IsWhole() {
		return found, err
	}
	data, err := s.store.Get(p.blob)
	if absent(err) {
		return false, nil
	}
	if err == nil {
		err = s.store.PutForm(p.blob, data, p.form, blobstore.Held)
	}
	return err == nil, err
}

// hasAnyForm reports whether this node has a blob, or a fragment of it.
func (s *Service) hasAnyForm(blob chunk.Hash) (bool, error) {
	if found, err := s.has(blob); found || err != nil {
		return found, err
	}
	names, err := s.store.Forms(blob)
	return len(names) > 0, err
}

// gatherOwed returns a gatherer of what this node owes the container. It makes its
// fragments from whichever forms of the blobs can be had.
func (c *Container) gatherOwed(ctx context.Context, shared chan struct{}) *gatherer {
	members := c.members()
	return c.s.gatherParts(ctx, func(blob chunk.Hash, blobBytes int64) (erasure.Form, bool) {
		return members.Owed(c.s.config.Self, blob, blobBytes)
	}, shared)
}

func (s *Service) gatherParts(ctx context.Context, owes owing, shared chan struct{}) *gatherer {
	g := s.gather(ctx, blobstore.Held, shared)
	g.owes, g.mark = owes, func(w want) (bool, error) { return s.holdPart(part{w.blob, w.form}) }
	return g
}

// store keeps what a flight has brought, in the form that is wanted.
func (g *gatherer) store(w want, f *flight) error {
	if w.form.IsWhole() {
		return g.s.store.Import(w.blob, f.packed, g.why)
	}
	data, err := f.bytes(w.blob)
	if err != nil {
		return err
	}
	return g.s.store.PutForm(w.blob, data, w.form, g.why)
}
