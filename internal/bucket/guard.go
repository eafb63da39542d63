package bucket

import (
	"context"
	"errors"
)

// guard lets a call through once the member has been checked, and has it checked
// again after a failure.
func guard[T any](ctx context.Context, m *Member, call func() (T, error)) (result T, err error) {
	if _, err := m.Incarnation(ctx); err != nil {
		return result, err
	}
	result, err = call()
	if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrConflict) {
		return result, err
	}
	if ctx.Err() == nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, errTooLarge) {
		m.mu.Lock()
		m.trusted = false
		m.report(err)
		m.mu.Unlock()
	}
	return result, m.address.blame(err)
}

// proven fails until the member has passed the probe, which it tries again.
func (m *Member) proven(ctx context.Context) error {
	m.mu.Lock()
	err := m.unproven
	if err == nil || m.trusted && errors.Is(err, ErrRefused) && m.clock() < m.checkedAt+reprobeAfter {
		defer m.mu.Unlock()
		return m.address.blame(err)
	}
	c := m.startCheck()
	m.mu.Unlock()
	if _, err = c.wait(ctx); err == nil {
		err = c.probed
	}
	return m.address.blame(err)
}

// Get implements Store.
func (m *Member) Get(ctx context.Context, name string, r Range) (Object, error) {
	return guard(ctx, m, func() (Object, error) { return m.sealed.Get(ctx, name, r) })
}

// Put implements Store. No two puts give the same version.
func (m *Member) Put(ctx context.Context, name string, data []byte, c Condition) (Version, error) {
	if err := m.proven(ctx); err != nil {
		return "", err
	}
	return guard(ctx, m, func() (Version, error) { return m.sealed.Put(ctx, name, data, c) })
}

// Delete implements Store.
func (m *Member) Delete(ctx context.Context, name string) error {
	_, err := guard(ctx, m, func() (struct{}, error) { return struct{}{}, m.sealed.Delete(ctx, name) })
	return err
}

// List implements Store.
func (m *Member) List(ctx context.Context, prefix, after string) (Page, error) {
	return guard(ctx, m, func() (Page, error) { return m.sealed.List(ctx, prefix, after) })
}
