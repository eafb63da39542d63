package replication

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// Blobs travel in short messages, small ones together and large ones in pieces.
// So a limit holds over any short time, and a slow transfer can be told from a
// dead one long before a blob is whole.
const (
	// gRPC takes a megabyte's buffer for any message over 32 KiB.
	maxMessageBytes = 31 << 10
	minMessageBytes = 512
	// messagesPerSecond, under a limit, gives many streams a turn in each second.
	messagesPerSecond = 64

	pieceHeaderBytes = 48
	maxPackedBytes   = chunk.MaxBytes + chunk.MaxBytes/64
)

// packer sends blobs down one stream, within this node's limit and the peer's.
type packer struct {
	ctx  context.Context
	to   *peer
	send func([]*blobpb.Piece) error

	pieces []*blobpb.Piece
	bytes  int
}

func (p *packer) add(blob chunk.Hash, packed []byte) error {
	messageBytes := int(min(max(p.to.bytesPerSecond()/messagesPerSecond, minMessageBytes), maxMessageBytes))
	for len(packed) > 0 {
		if p.bytes+pieceHeaderBytes >= messageBytes {
			if err := p.flush(); err != nil {
				return err
			}
		}
		n := min(len(packed), messageBytes-p.bytes-pieceHeaderBytes)
		p.pieces = append(p.pieces, &blobpb.Piece{Hash: blob[:], Packed: packed[:n], RestBytes: uint32(len(packed) - n)})
		packed, p.bytes = packed[n:], p.bytes+pieceHeaderBytes+n
	}
	return nil
}

func (p *packer) flush() error {
	pieces, bytes := p.pieces, p.bytes
	if p.pieces, p.bytes = nil, 0; len(pieces) == 0 {
		return nil
	}
	for _, l := range []limit{p.to.download, p.to.ourUpload} {
		if err := l.wait(p.ctx, bytes); err != nil {
			return err
		}
	}
	return p.send(pieces)
}

// unpacker puts together the blobs of one stream, within this node's limit.
// Each sender keeps to that by itself: this is for their sum.
type unpacker struct {
	ctx      context.Context
	download limit
	// whole is given each blob, which nothing has checked yet.
	whole func(blob chunk.Hash, packed []byte) error

	begun []byte // its capacity is the length of the whole
}

func (u *unpacker) add(pieces []*blobpb.Piece) error {
	for _, piece := range pieces {
		blob, err := parseHash(piece.GetHash())
		if err != nil {
			return err
		}
		packed, rest := piece.GetPacked(), int64(piece.GetRestBytes())
		if err := u.download.wait(u.ctx, pieceHeaderBytes+len(packed)); err != nil {
			return err
		}
		switch due := int64(len(packed)) + rest; {
		case due > maxPackedBytes, u.begun != nil && due != int64(cap(u.begun)-len(u.begun)):
			return status.Errorf(codes.InvalidArgument, "the pieces of blob %s do not fit together", blob)
		case u.begun != nil:
			packed = append(u.begun, packed...)
		case rest > 0:
			packed = append(make([]byte, 0, due), packed...)
		}
		if u.begun = packed; rest == 0 {
			u.begun = nil
			if err := u.whole(blob, packed); err != nil {
				return err
			}
		}
	}
	return nil
}
