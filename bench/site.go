package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

const (
	deviceName = "wan"
	// deviceQueuePackets lets a whole window wait while the router is off the CPU.
	deviceQueuePackets = 10_000
)

// site is a place to run nodes. It is a thread, because a network namespace
// belongs to one, and is inherited by the sockets and processes made on it.
type site struct {
	addr   netip.Addr
	device *os.File // carries the site's packets; nil on loopback
	calls  chan func()
}

func newSite() *site {
	s := &site{addr: netip.AddrFrom4([4]byte{127, 0, 0, 1}), calls: make(chan func())}
	go func() {
		runtime.LockOSThread() // for good: no other goroutine may get its namespace
		for call := range s.calls {
			call()
		}
	}()
	return s
}

// do runs f at the site.
func (s *site) do(f func() error) error {
	result := make(chan error)
	s.calls <- func() { result <- f() }
	return <-result
}

// isolate moves the site into a network namespace whose only way out is its
// device. Neither has a name on the host, so neither can be left behind.
func (s *site) isolate(addr netip.Addr) error {
	s.addr = addr
	return s.do(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("making a network namespace: %w", err)
		}
		if s.device, err = openDevice(); err != nil {
			return fmt.Errorf("making a device with /dev/net/tun: %w", err)
		}
		return configureDevice(addr)
	})
}

func (s *site) close() {
	if s.device != nil {
		_ = s.device.Close() // it buffers nothing of value
	}
	close(s.calls)
}

// openDevice makes a TUN device with segmentation offload. TCP counts in
// ordinary 1,500-byte packets, as it must for its windows to grow as they do on
// a real path, while the router moves up to 64 KiB of them in a call.
func openDevice() (*os.File, error) {
	request, err := unix.NewIfreq(deviceName)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil {
		err = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4)
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), deviceName), nil
}

func configureDevice(addr netip.Addr) error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(socket) }()
	up := func(r *unix.Ifreq) error { r.SetUint16(unix.IFF_UP); return nil }
	for _, setting := range []struct {
		device string
		ioctl  uint
		fill   func(*unix.Ifreq) error
	}{
		{deviceName, unix.SIOCSIFADDR, func(r *unix.Ifreq) error { return r.SetInet4Addr(addr.AsSlice()) }},
		{deviceName, unix.SIOCSIFNETMASK, func(r *unix.Ifreq) error { return r.SetInet4Addr([]byte{255, 255, 255, 0}) }},
		{deviceName, unix.SIOCSIFTXQLEN, func(r *unix.Ifreq) error { r.SetUint32(deviceQueuePackets); return nil }},
		{deviceName, unix.SIOCSIFFLAGS, up},
		{"lo", unix.SIOCSIFFLAGS, up},
	} {
		request, err := unix.NewIfreq(setting.device)
		if err == nil {
			err = setting.fill(request)
		}
		if err == nil {
			err = unix.IoctlIfreq(socket, setting.ioctl, request)
		}
		if err != nil {
			return fmt.Errorf("configuring %s (ioctl %#x): %w", setting.device, setting.ioctl, err)
		}
	}
	return nil
}
