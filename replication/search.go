package replication

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// errHasSome ends the answer of a node that was canvassed, and is worth asking.
var errHasSome = errors.New("the node has some of the blobs")

// answer is a blob from a node or, with an error, the end of what it has to say.
// That is io.EOF if it has no more of the blobs.
type answer struct {
	from *peer
	packedBlob
	err error
}

// searchPeers moves on to the next likely node when one has said all it has, fails
// or keeps it waiting; a slow one may still deliver first. After the last it
// canvasses the rest, all at once, and goes on with those that have something in the
// order of their replies: the nearest first. It returns the nodes that answered in full.
func (h *hunt) searchPeers(sources, rest []*peer) map[*peer]bool {
	ctx, cancel := context.WithCancel(h.s.life)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer cancel()
	answers, heard := make(chan answer), map[*peer]bool{}
	tell := func(a answer) error {
		select {
		case answers <- a:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	var latest *peer // the last asked, while its answer is awaited
	for open := 0; len(h.wanted) > 0 && open+len(sources)+len(rest) > 0; {
		switch {
		case latest != nil:
		case len(sources) > 0:
			p, request := sources[0], &blobpb.FetchRequest{Hashes: h.request()}
			latest, sources, open = p, sources[1:], open+1
			asking.Go(func() { _ = tell(answer{from: p, err: h.ask(ctx, p, p.client, request, &h.moved, tell)}) })
		case len(rest) > 0:
			hashes := h.request()
			for _, p := range rest {
				asking.Go(func() { _ = tell(answer{from: p, err: h.canvass(ctx, p, hashes)}) })
			}
			open, rest = open+len(rest), nil
		}
		patience, more := h.s.config.Timeout, len(sources)+len(rest) > 0
		if more {
			patience = min(latest.patience(), patience/4)
		}
		select {
		case a := <-answers:
			if a.err == nil {
				h.accept(a)
				continue
			}
			heard[a.from], open = errors.Is(a.err, io.EOF), open-1
			if errors.Is(a.err, errHasSome) {
				sources = append(sources, a.from)
			}
			if a.from == latest {
				latest = nil
			}
		case <-time.After(patience):
			if h.moved.age() < patience {
				continue
			}
			if !more {
				return heard
			}
			latest.stalled.note()
			latest = nil
		case <-ctx.Done():
			return heard
		}
	}
	return heard
}

func (h *hunt) request() (hashes [][]byte) {
	for _, blob := range h.order {
		if h.wanted[blob] != nil {
			hashes = append(hashes, blob[:])
		}
	}
	return hashes
}

// ask tells of each blob or fragment that a node delivers, and returns how its stream ended.
func (h *hunt) ask(ctx context.Context, p *peer, client blobpb.BlobsClient, request *blobpb.FetchRequest, moved *moment, tell func(answer) error) error {
	ctx, cancel := h.s.whileUp(ctx, p)
	defer cancel()
	blobs := unpacker{ctx: ctx, download: h.s.download, whole: func(blob chunk.Hash, packed []byte) error {
		return tell(answer{from: p, packedBlob: packedBlob{blob, packed}})
	}}
	start := time.Now()
	request.BytesPerSecond = h.s.download.setting()
	stream, err := client.Fetch(ctx, request)
	for err == nil {
		var delivery *blobpb.Delivery
		if delivery, err = stream.Recv(); err == nil {
			p.delivered(time.Since(start))
			h.moved.note()
			moved.note()
			start, err = time.Now(), blobs.add(delivery.GetPieces())
		}
	}
	return err
}

func (h *hunt) canvass(ctx context.Context, p *peer, hashes [][]byte) error {
	if h.s.config.Eventual {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, offlinePatience+p.patience())
		defer cancel()
	}
	missing, err := p.client.Survey(ctx, &blobpb.Hashes{Hashes: hashes, AnyForm: true})
	switch {
	case err != nil:
		return err
	case len(missing.GetPositions()) < len(hashes):
		return errHasSome
	}
	return io.EOF
}
