package replication

import (
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// How closely a node looks at its records.
const (
	indexed   = blobpb.Depth_DEPTH_UNSPECIFIED
	readBack  = blobpb.Depth_DEPTH_READ
	receipted = blobpb.Depth_DEPTH_HELD
)

const (
	surveyTimeout = 5 * time.Second
	// readBackTimeout lets a busy disk read a whole batch.
	readBackTimeout = 2 * time.Minute
)

var errDown = errors.New("it is down")

type auditServer struct {
	blobpb.UnimplementedAuditServer
	s *Service
}

func (v auditServer) Examine(ctx context.Context, request *blobpb.ExamineRequest) (*blobpb.ExamineReply, error) {
	return v.s.examineHere(ctx, request)
}

// examine has a node, perhaps this one, look at its records.
func (s *Service) examine(ctx context.Context, node ident.Node, request *blobpb.ExamineRequest) (*blobpb.ExamineReply, error) {
	if node == s.config.Self {
		return s.examineHere(ctx, request)
	}
	p, timeout := s.peer(node), readBackTimeout
	if request.GetDepth() == indexed {
		timeout = surveyTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// A node that has restarted leaves connections behind, each of which fails once.
	var delay backoff
	for start := time.Now(); p.up(); {
		reply, err := p.auditor.Examine(ctx, request)
		if status.Code(err) != codes.Unavailable || time.Since(start) > surveyTimeout || wait.For(ctx, delay.next(maxReadPause)) != nil {
			return reply, err
		}
	}
	return nil, errDown
}

func (s *Service) examineHere(ctx context.Context, request *blobpb.ExamineRequest) (*blobpb.ExamineReply, error) {
	names, err := parseHashes(request.GetNames())
	if err != nil {
		return nil, err
	}
	depth := request.GetDepth()
	if depth < indexed || depth > receipted {
		return nil, status.Errorf(codes.Unimplemented, "this release cannot examine to depth %d: upgrade FluidFS on this node", depth)
	}
	if depth != indexed {
		if err := s.store.FindMissing(); err != nil {
			return nil, storeStatus(err)
		}
	}
	reply := new(blobpb.ExamineReply)
	seen := map[chunk.Hash]error{} // many extents may be of one blob
	for i, name := range names {
		forms := []chunk.Hash{name}
		if request.GetAnyForm() {
			fragments, err := s.store.Forms(name)
			if err != nil {
				return nil, storeStatus(err)
			}
			forms = append(forms, fragments...)
		}
		for _, form := range forms {
			if _, known := seen[form]; !known {
				seen[form] = s.look(form, depth)
			}
			switch err := seen[form]; {
			case err == nil, errors.Is(err, blobstore.ErrCorrupt):
				record := &blobpb.Record{Position: uint32(i), Rotten: err != nil}
				if reply.Records = append(reply.Records, record); form != name {
					record.Tail = form[erasure.StemBytes:]
				}
			case !errors.Is(err, blobstore.ErrNotFound):
				return nil, storeStatus(err)
			case depth != indexed && !request.GetAnyForm():
				s.mender.ask(&s.mender.missed) // the store cannot know that it should have this
			}
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	if depth == receipted {
		if err := s.store.Sync(); err != nil {
			return nil, storeStatus(err)
		}
	}
	return reply, nil
}

// look fails as a read of the record would.
func (s *Service) look(name chunk.Hash, depth blobpb.Depth) error {
	find := s.has
	switch depth {
	case readBack:
		return s.store.Verify(name)
	case receipted:
		find = s.hold
	}
	if found, err := find(name); found || err != nil {
		return err
	}
	return blobstore.ErrNotFound
}

// withoutReceipt has a node, perhaps this one, hold on to those of some records that it
// owes and has, and says which it has not.
func (s *Service) withoutReceipt(ctx context.Context, node ident.Node, names [][]byte) ([]bool, error) {
	reply, err := s.examine(ctx, node, &blobpb.ExamineRequest{Names: names, Depth: receipted})
	if err != nil {
		return nil, err
	}
	lacks := slices.Repeat([]bool{true}, len(names))
	for _, r := range reply.GetRecords() {
		if int64(r.GetPosition()) >= int64(len(names)) {
			return nil, errStrayRecord
		}
		lacks[r.GetPosition()] = r.GetRotten()
	}
	return lacks, nil
}
