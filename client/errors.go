package client

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
)

var (
	// ErrChanged means that the file does not have the version or the size that
	// was asked for, or that it was replaced while a read was cut off.
	ErrChanged = errors.New("the file has changed")
	// ErrUnavailable means that no node could serve a call in time. A write may
	// yet take effect: repeat it with the same [RequestID], or with a condition.
	ErrUnavailable = errors.New("no node could serve the call")
	// ErrUnmet means that a read met none of the choices of its SLA.
	ErrUnmet = errors.New("no choice of the SLA was met")
	// ErrLost means that content is lost, or that a failover dropped commits
	// which the session had seen. The session then goes on without those.
	ErrLost = errors.New("data was lost")
	// ErrCursor means that the changes since a cursor are no longer known. Watch
	// without one, and then list the tree again.
	ErrCursor = errors.New("the cursor can no longer be followed")
)

var (
	kindOfCode = map[codes.Code]error{
		codes.InvalidArgument:  fs.ErrInvalid,
		codes.Unauthenticated:  fs.ErrPermission,
		codes.PermissionDenied: fs.ErrPermission,
		codes.NotFound:         fs.ErrNotExist,
		codes.AlreadyExists:    fs.ErrExist,
		codes.Aborted:          ErrChanged,
		codes.OutOfRange:       ErrCursor,
		codes.DataLoss:         ErrLost,
	}
	kindOfReason = map[api.Reason]error{
		api.Reason_REASON_NOT_DIRECTORY:      syscall.ENOTDIR,
		api.Reason_REASON_NOT_FILE:           syscall.EISDIR,
		api.Reason_REASON_NOT_EMPTY:          syscall.ENOTEMPTY,
		api.Reason_REASON_CROSSES_CONTAINERS: syscall.EXDEV,
	}
)

// explained is one of the errors that programs test for, in fuller words.
type explained struct {
	kind  error
	words string
}

func (e explained) Error() string { return e.words }
func (e explained) Unwrap() error { return e.kind }

func invalid(format string, args ...any) error {
	return explained{fs.ErrInvalid, fmt.Sprintf(format, args...)}
}

// statusOf returns a node's answer, or nil for an error of the client's own.
func statusOf(err error) *status.Status {
	var answer interface{ GRPCStatus() *status.Status }
	if !errors.As(err, &answer) {
		return nil
	}
	return answer.GRPCStatus()
}

func refusalOf(err error) *api.Refusal {
	for _, detail := range statusOf(err).Details() {
		if refusal, ok := detail.(*api.Refusal); ok {
			return refusal
		}
	}
	return nil
}

// explain turns a node's answer into an error of this package.
func explain(err error) error {
	answer := statusOf(err)
	if answer == nil {
		return err
	}
	kind, ok := kindOfReason[refusalOf(err).GetReason()]
	if !ok {
		kind = kindOfCode[answer.Code()]
	}
	return explained{kind, answer.Message()}
}

// failure is the error that a method returns, if any.
func failure(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: explain(err)}
}
