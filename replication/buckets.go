package replication

import (
	"cmp"
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication/packs"
)

// Buckets keep the content of a directory that has no other nodes to do so.
type Buckets struct {
	Set *bucket.Set
	// Log is the part of the directory's log whose commands go to packs.Apply.
	Log packs.Log
}

// firstBucket is above any node's id.
const firstBucket ident.Node = 1 << 32

func bucketAt(place int) ident.Node { return firstBucket + ident.Node(place) }

// PlaceOf reports whether an id in a Copy, a Harm or a Checked stands for a bucket, and for which of the set.
func PlaceOf(id ident.Node) (place int, isBucket bool) {
	return int(id - firstBucket), id >= firstBucket
}

// InBuckets says how the buckets stand. It makes no request, and is zero in a cluster.
func (s *Service) InBuckets() (packs.Status, error) {
	if k, ok := s.keepers.(bucketKeepers); ok {
		return k.packs.Status()
	}
	return packs.Status{}, nil
}

// bucketKeepers are the buckets. This node is then like an edge that has nobody to ask.
type bucketKeepers struct {
	s       *Service
	members []*bucket.Member
	packs   *packs.Store
}

func (s *Service) useBuckets(b *Buckets) (err error) {
	s.config.Nodes = func() Nodes { return Nodes{Edges: []ident.Node{s.config.Self}} }
	s.config.Members = func(ident.Container) Members { return Members{} }
	k := bucketKeepers{s: s, members: b.Set.Members()}
	config := packs.Config{
		Self: s.config.Self, DataShards: b.Set.Layout().Data, Log: b.Log,
		Upload: s.upload.wait, Download: s.download.wait, Logger: s.config.Log,
	}
	for _, m := range k.members {
		config.Buckets = append(config.Buckets, m)
	}
	k.packs, err = packs.New(config)
	s.keepers = k
	return err
}

func (k bucketKeepers) tend() { k.packs.Run(k.s.life) }

func (k bucketKeepers) secure(ctx context.Context, c *Container, needs []Need, progress func()) (Receipt, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(k.s.life, cancel)()
	logged, err := loggedCollection(c.replica)
	if err != nil {
		return Receipt{}, err
	}
	collection, err := k.packs.Secure(ctx, packs.Write{
		Collection: logged, Progress: progress,
		Blobs: func(visit func(chunk.Hash) error) (err error) {
			for i := 0; i < len(needs) && err == nil; i++ {
				err = needs[i].Recipe.Blobs(ctx, hastyGetter{k.s, c.id}, needs[i].Old, func(blob chunk.Hash, _ int64) error { return visit(blob) })
			}
			return err
		},
		Read: func(blob chunk.Hash) ([]byte, error) { return k.s.packed(ctx, c.id, blob) },
	})
	if err != nil {
		return Receipt{}, err
	}
	return Receipt{Holders: []ident.Node{k.s.config.Self}, Collection: collection}, nil
}

// packed returns a blob as the store packs it, from wherever it is.
func (s *Service) packed(ctx context.Context, in ident.Container, blob chunk.Hash) ([]byte, error) {
	packed, localErr := s.store.Export(blob)
	if localErr == nil {
		return packed, nil
	}
	f := s.fetch(in, 0, blob)[0]
	if err := f.waitInsteadOf(ctx, localErr); err != nil {
		return nil, err
	}
	return f.packed, nil
}

func (k bucketKeepers) search(h *hunt) error {
	var blobs []chunk.Hash
	for blob := range h.wanted {
		blobs = append(blobs, blob)
	}
	k.packs.Fetch(k.s.life, blobs, func(blob chunk.Hash, packed []byte, err error) {
		f := h.wanted[blob]
		if h.moved.note(); err == nil {
			err = h.acceptWhole(f, packedBlob{blob, packed})
		}
		if err != nil {
			f.err = blobError(blob, outOfBuckets(err))
			h.land(blob)
		}
	})
	return nil
}

// bucketsError is ErrLost or ErrUnreachable, in the buckets' words.
type bucketsError struct{ kind, cause error }

func (e bucketsError) Error() string { return e.cause.Error() }
func (e bucketsError) Unwrap() error { return e.kind }

func outOfBuckets(err error) error {
	if errors.Is(err, packs.ErrLost) {
		return bucketsError{ErrLost, err}
	}
	return bucketsError{ErrUnreachable, err}
}

func (k bucketKeepers) copies() ([]Copy, func(context.Context, []*sought, []Copy)) {
	var copies []Copy
	for place, m := range k.members {
		copies = append(copies, Copy{Node: bucketAt(place), Reachable: m.Status().Err == nil})
	}
	copies = append(copies, Copy{Node: k.s.config.Self, Reachable: true})
	here := k.s.inquire(indexed, []ident.Node{k.s.config.Self})
	return copies, func(ctx context.Context, blobs []*sought, copies []Copy) {
		here.survey(ctx, blobs, copies[len(k.members):])
		for _, b := range blobs {
			shares, _ := k.packs.Locate(b.blob) // one that cannot be looked up counts as being nowhere
			for _, share := range shares {
				copies[share.Place].Bytes += b.bytes / int64(share.OneIn)
			}
		}
	}
}

func (k bucketKeepers) sweep(ctx context.Context, order Sweep) (Swept, error) {
	if logged, err := loggedCollection(k.s.config.Forest.Replica(ident.Top)); err != nil || logged < order.Number {
		return Swept{}, cmp.Or(err, behind(ident.Top))
	}
	swept, err := k.packs.Sweep(ctx, packs.Sweep{
		Collection: order.Number, Thorough: order.Thorough,
		Needed: func(visit func(chunk.Hash)) error {
			w := sweeper{Sweep: order, s: k.s, durable: true}
			// That is not for safety: it saves sending them again.
			err := w.eachUncommitted(ctx, visit)
			if err == nil {
				err = w.scan(ctx, ident.Top, func(e chunk.Extent) error {
					visit(e.Blob)
					return ctx.Err()
				})
			}
			if err != nil {
				return err
			}
			return order.Confirm(ctx)
		},
	})
	return Swept{BucketBlobs: swept.Blobs, BucketBytes: swept.FreedBytes, Surplus: swept.Spared}, err
}
