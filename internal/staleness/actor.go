package staleness

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
	"time"
)

// actor is a reader or the writer.
type actor struct {
	store   Store
	dir     string
	target  int
	timeout time.Duration
	turn    chan struct{} // held by the call that is under way
}

// call gives up on f after the timeout, and no sooner: a write that lands late, or
// a file that is still open, would spoil the cleaning.
//
// A call on a mount cannot be taken back, so later ones wait for it. Thus threads
// do not pile up, and writes keep their order.
func (a *actor) call(f func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), a.timeout, noAnswer(a.timeout))
	defer cancel()
	select {
	case a.turn <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	done := make(chan error, 1)
	go func() {
		done <- f(ctx)
		<-a.turn
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

type noAnswer time.Duration

func (n noAnswer) Error() string { return fmt.Sprint("no answer within ", time.Duration(n)) }

func (a *actor) check() error { return a.call(a.store.Check) }

func (a *actor) write(version int) error {
	return a.call(func(ctx context.Context) error { return a.store.Write(ctx, a.dir, record(version)) })
}

func (a *actor) remove() error {
	return a.call(func(ctx context.Context) error { return a.store.Remove(ctx, a.dir) })
}

var errGarbled = errors.New("the file holds something that was never written")

func (a *actor) read() (version int, err error) {
	var data []byte
	err = a.call(func(ctx context.Context) (err error) {
		data, err = a.store.Read(ctx, a.dir)
		return err
	})
	if err != nil {
		return 0, err
	}
	digits, _, _ := bytes.Cut(data, []byte(" "))
	if version, err = strconv.Atoi(string(digits)); err != nil || !bytes.Equal(data, record(version)) {
		return 0, errGarbled
	}
	return version, nil
}

// maxReadBytes is enough to tell that a file is longer than a record.
const maxReadBytes = 64

// record is the content of a version. All have one length, so that each can
// overwrite the last, and a checksum, so that a mix of two is not a third.
func record(version int) []byte {
	digits := fmt.Appendf(nil, "%010d", version)
	return fmt.Appendf(digits, " %08x\n", crc32.ChecksumIEEE(digits))
}
