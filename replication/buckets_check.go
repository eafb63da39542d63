package replication

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication/packs"
)

func (k bucketKeepers) inspect() (judge, func() map[ident.Node]error) {
	audit := k.packs.NewAudit()
	judge := func(ctx context.Context, blobs []*sought, _ time.Time) error { return k.judge(ctx, audit, blobs) }
	return judge, func() map[ident.Node]error {
		unheard := map[ident.Node]error{}
		for place, err := range audit.Unheard() {
			unheard[bucketAt(place)] = err
		}
		return unheard
	}
}

func (k bucketKeepers) judge(ctx context.Context, audit *packs.Audit, blobs []*sought) error {
	names := make([]chunk.Hash, len(blobs))
	for i, b := range blobs {
		names[i] = b.blob
	}
	conditions, err := audit.Check(ctx, names)
	if err != nil {
		return err
	}
	var rescued []chunk.Hash
	for i, found := range conditions {
		b := blobs[i]
		for _, place := range found.Absent {
			b.absent = append(b.absent, bucketAt(place))
		}
		for _, place := range found.Rotten {
			b.rotten = append(b.rotten, bucketAt(place))
		}
		switch {
		case found.Intact && b.short():
			b.deem(BelowPolicy)
		case found.Intact:
		case found.Unsure && (!b.short() || k.s.store.Verify(b.blob) != nil): // what is here need not wait for a bucket
			b.deem(Unchecked)
		default: // this node may have it, or it may be in a part of its pack that is unharmed
			if _, err := k.s.packed(ctx, b.in, b.blob); err == nil {
				b.deem(BelowPolicy)
				rescued = append(rescued, b.blob)
			} else {
				b.deem(hiddenFromCheck(err))
			}
		}
	}
	if len(rescued) > 0 {
		if err := k.storeAgain(ctx, blobs[0].in, rescued); err != nil && ctx.Err() == nil {
			k.s.config.Log.Warn("cannot put content back in the buckets; run fsck again", "cause", err)
		}
	}
	return ctx.Err()
}

// storeAgain gives up after Timeout without progress.
func (k bucketKeepers) storeAgain(ctx context.Context, in ident.Container, blobs []chunk.Hash) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stuck := time.AfterFunc(k.s.config.Timeout, cancel)
	defer stuck.Stop()
	_, err := k.packs.Secure(ctx, packs.Write{
		Settle: true, Progress: func() { stuck.Reset(k.s.config.Timeout) },
		Blobs: func(visit func(chunk.Hash) error) (err error) {
			for i := 0; i < len(blobs) && err == nil; i++ {
				err = visit(blobs[i])
			}
			return err
		},
		Read: func(blob chunk.Hash) ([]byte, error) { return k.s.packed(ctx, in, blob) },
	})
	return err
}
