package rpc

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

var errChunkMissing = errors.New("this node does not have a chunk that the upload names: ask Missing again, and send its data")

var statuses = []struct {
	err    error
	code   codes.Code
	reason api.Reason
}{
	{err: meta.ErrNotFound, code: codes.NotFound},
	{err: meta.ErrExists, code: codes.AlreadyExists},
	{err: meta.ErrMovedOn, code: codes.Aborted},
	{err: volume.ErrForked, code: codes.Aborted},
	{meta.ErrNotDir, codes.FailedPrecondition, api.Reason_REASON_NOT_DIRECTORY},
	{meta.ErrIsDir, codes.FailedPrecondition, api.Reason_REASON_NOT_FILE},
	{meta.ErrNotEmpty, codes.FailedPrecondition, api.Reason_REASON_NOT_EMPTY},
	{meta.ErrCrossContainer, codes.FailedPrecondition, api.Reason_REASON_CROSSES_CONTAINERS},
	{errChunkMissing, codes.FailedPrecondition, api.Reason_REASON_CHUNK_MISSING},
	{err: meta.ErrBusy, code: codes.FailedPrecondition},
	{err: meta.ErrNotPermitted, code: codes.FailedPrecondition},
	{err: meta.ErrLocked, code: codes.FailedPrecondition},
	{err: meta.ErrInvalid, code: codes.InvalidArgument},
	{err: meta.ErrNameTooLong, code: codes.InvalidArgument},
	{err: bypath.ErrBadCursor, code: codes.InvalidArgument},
	{err: bypath.ErrOldCursor, code: codes.OutOfRange},
	{err: meta.ErrTooManyLinks, code: codes.ResourceExhausted},
	{err: volume.ErrTooBig, code: codes.ResourceExhausted},
	{err: syscall.ENOSPC, code: codes.ResourceExhausted},
	{err: syscall.EDQUOT, code: codes.ResourceExhausted},
	{bypath.ErrBehind, codes.Unavailable, api.Reason_REASON_BEHIND},
	{err: meta.ErrInDoubt, code: codes.Unavailable},
	{err: meta.ErrLeased, code: codes.Unavailable},
	{err: meta.ErrAbandoned, code: codes.Unavailable},
	{err: volume.ErrTimeout, code: codes.Unavailable},
	{err: volume.ErrStopped, code: codes.Unavailable},
	{err: volume.ErrStale, code: codes.Unavailable},
	{err: volume.ErrNotFollowed, code: codes.Unavailable},
	{err: volume.ErrNotArrived, code: codes.Unavailable},
	{err: hc.ErrStopped, code: codes.Unavailable},
	{err: hc.ErrContainerRemoved, code: codes.Unavailable},
	{err: replication.ErrOffline, code: codes.Unavailable},
	{err: replication.ErrUnreachable, code: codes.Unavailable},
	{err: replication.ErrLost, code: codes.DataLoss},
	{err: context.Canceled, code: codes.Canceled},
	{err: context.DeadlineExceeded, code: codes.DeadlineExceeded},
}

// found is an error of the tree, with the state in which that was found.
type found struct {
	error
	served bypath.Served
}

func (f found) Unwrap() error { return f.error }

// status is the one place where an error gets a code. Clients get only the text of
// the cause, since what wraps it may name things outside their prefix. What has
// no code of its own is logged instead.
func (s *server) status(err error, method string) error {
	if err == nil {
		return nil
	}
	var detail api.Refusal
	f, ofTree := errors.AsType[found](err)
	if ofTree && len(f.served.Replicas) > 0 {
		detail.Served = encodeServed(f.served)
	}
	if lost, ok := errors.AsType[bypath.LostError](err); ok {
		detail.Reason, detail.Lost = api.Reason_REASON_POSITION_LOST, encodePosition(lost.Position)
		return refusal(codes.DataLoss, lost.Error(), &detail)
	}
	for _, row := range statuses {
		if errors.Is(err, row.err) {
			detail.Reason = row.reason
			return refusal(row.code, row.err.Error(), &detail)
		}
	}
	// The status of a call to another node is not one to pass on.
	if _, ok := status.FromError(err); ok && !ofTree {
		return err
	}
	s.Log.Error("a call of the API failed", "method", method, "cause", err)
	return status.Error(codes.Internal, "the node failed: its log says why")
}

func refusal(code codes.Code, message string, detail *api.Refusal) error {
	detailed, err := status.New(code, message).WithDetails(detail)
	if err != nil {
		return err
	}
	return detailed.Err()
}

func invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

func busy(limit string, args ...any) error {
	return refusal(codes.ResourceExhausted, fmt.Sprintf(limit, args...)+": try again after a pause", &api.Refusal{Reason: api.Reason_REASON_BUSY})
}
