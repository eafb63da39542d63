package replication

import (
	"context"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const (
	parcelFormat   = 1
	maxInlineBytes = 64 << 10
	maxListBytes   = 128 << 10

	// The most that the encoding takes, besides inline blobs.
	parcelHeaderBytes = 8
	loadHeaderBytes   = 32
	itemHeaderBytes   = 48
)

// Pack returns a parcel of at most maxBytes for another node's Carry of the same ops,
// which must be in this node's pool, synced. It lists the blobs of as many as fit, and
// has the small ones in it, so that a small write costs no further round trip.
func (c *Container) Pack(ops []meta.OpID, maxBytes int) (parcel []byte, err error) {
	s := c.s
	p, room, err := s.list(c.id, ops, chunk.Hash{}, maxBytes)
	if err != nil || len(p.GetLoads()) == 0 {
		return nil, err
	}
	if s.upload.bytesPerSecond() < unlimited {
		room = 0 // the caller's message would not keep to it
	}
	for _, load := range p.GetLoads() {
		for _, item := range load.GetItems() {
			if item.GetBytes() > int64(min(room, maxInlineBytes)) {
				continue
			}
			// One that cannot be read is left for the other node to look for.
			if packed, err := s.store.Export(chunk.Hash(item.GetHash())); err == nil && len(packed) <= room {
				item.Packed, room = packed, room-len(packed)
				s.config.Meter.Count(meter.Sent, len(packed))
			}
		}
	}
	return proto.Marshal(p)
}

// list returns the claims of some ops, those of the first from past a blob, and how
// many of maxBytes are left.
func (s *Service) list(in ident.Container, ops []meta.OpID, after chunk.Hash, maxBytes int) (p *blobpb.Parcel, room int, err error) {
	p, room = &blobpb.Parcel{Format: parcelFormat}, maxBytes-parcelHeaderBytes
	for i := 0; i < len(ops) && room >= loadHeaderBytes+itemHeaderBytes && err == nil; i++ {
		load := &blobpb.Load{Op: wireOp(ops[i])}
		p.Loads, room = append(p.Loads, load), room-loadHeaderBytes
		err = s.store.Claimed(claimOf(in, ops[i]), after, func(blob chunk.Hash, bytes int64) bool {
			if p.Cut = room < itemHeaderBytes; !p.Cut {
				load.Items, room = append(load.Items, &blobpb.Item{Hash: blob[:], Bytes: bytes}), room-itemHeaderBytes
			}
			return !p.Cut
		})
		after = chunk.Hash{}
	}
	return p, room, err
}

func (v server) List(_ context.Context, request *blobpb.ListRequest) (*blobpb.Parcel, error) {
	if n := len(request.GetOps()); n > maxRequestHashes {
		return nil, status.Errorf(codes.InvalidArgument, "%d ops, over the limit of %d", n, maxRequestHashes)
	}
	after, err := parseHash(request.GetAfter())
	if err != nil {
		return nil, err
	}
	var ops []meta.OpID
	for _, op := range request.GetOps() {
		ops = append(ops, parseOp(op))
	}
	p, _, err := v.s.list(ident.Container(request.GetContainer()), ops, after, maxListBytes)
	if err != nil {
		return nil, storeStatus(err)
	}
	return p, nil
}

// list is the peer's Service.list.
func (p *peer) list(ctx context.Context, in ident.Container, ops []meta.OpID, after chunk.Hash) (*blobpb.Parcel, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	request := &blobpb.ListRequest{Container: uint64(in), After: after[:]}
	for _, op := range ops[:min(len(ops), maxRequestHashes)] {
		request.Ops = append(request.Ops, wireOp(op))
	}
	parcel, err := p.client.List(ctx, request)
	if err != nil {
		return nil, fmt.Errorf("node %d did not list its blobs (%w), so %w", p.id, err, ErrUnreachable)
	}
	return parcel, nil
}

func wireOp(op meta.OpID) *blobpb.Op { return &blobpb.Op{Origin: uint64(op.Origin), Seq: op.Seq} }

func parseOp(op *blobpb.Op) meta.OpID {
	return meta.OpID{Origin: ident.Node(op.GetOrigin()), Seq: op.GetSeq()}
}

func checkParcel(p *blobpb.Parcel) error {
	if p.GetFormat() > parcelFormat {
		return fmt.Errorf("a parcel of blobs has format %d, and this release reads up to %d: upgrade FluidFS on this node", p.GetFormat(), parcelFormat)
	}
	loads := p.GetLoads()
	sound := p.GetFormat() == parcelFormat && len(loads) > 0 && (!p.GetCut() || len(loads[len(loads)-1].GetItems()) > 0)
	for _, load := range loads {
		for _, item := range load.GetItems() {
			sound = sound && len(item.GetHash()) == len(chunk.Hash{}) && item.GetBytes() >= 0 && item.GetBytes() <= chunk.MaxBytes
		}
	}
	if !sound {
		return fmt.Errorf("a parcel of blobs: %w", codec.ErrMalformed)
	}
	return nil
}
