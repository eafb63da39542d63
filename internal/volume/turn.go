package volume

import (
	"context"
)

// turn is a mutex that a caller can give up waiting for.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) try() bool {
	select {
	case t <- struct{}{}:
		return true
	default:
		return false
	}
}

func (t turn) wait(ctx context.Context) error {
	if t.try() { // watching ctx is not free, and there is rarely a queue
		return nil
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) pass() { <-t }

func (t turn) do(ctx context.Context, do func() error) error {
	if err := t.wait(ctx); err != nil {
		return err
	}
	defer t.pass()
	return do()
}
