package replication

import (
	"context"
	"errors"
	"syscall"
)

var (
	errBacklog = errors.New("too many blobs are waiting for the node")
	errNotHere = errors.New("this node cannot send the blob")
)

// fullError says that the holder had no room for the request of that number.
type fullError struct{ request uint64 }

func (fullError) Error() string { return syscall.ENOSPC.Error() }
func (fullError) Unwrap() error { return syscall.ENOSPC }

// transfer is one part on its way to one holder.
type transfer struct {
	part
	bytes  int64  // zero until it matters
	early  bool   // no Secure has asked for it yet
	packed []byte // of one that is only passed on
	done   chan struct{}
	err    error // nil once done is a receipt
	// collection is the number on that receipt.
	collection uint64
}

func (t *transfer) wait(ctx context.Context) error {
	select {
	case <-t.done:
		return t.err
	case <-ctx.Done():
		return ctx.Err()
	}
}
