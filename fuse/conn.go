package fuse

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	smallBufferBytes = 8 << 10
	largeBufferBytes = maxRequestBytes + smallBufferBytes

	// reliefEvery is the longest that a request waits behind a slow one.
	reliefEvery = time.Millisecond
	lingerFor   = 50 * time.Microsecond
	// streamBytes is the size from which reads are worth serving side by side.
	streamBytes = 64 << 10
)

// The requests whose answers may be large.
const (
	opRead        = 15
	opGetXattr    = 22
	opListXattr   = 23
	opReadDir     = 28
	opIoctl       = 39
	opReadDirPlus = 44
)

// Where a request has its fields.
const (
	opcodeOffset   = 4
	nodeOffset     = 16
	readSizeOffset = 56
	flagsOffset    = 52 // of the first request, which has more of them right after
)

var largeBuffers = sync.Pool{New: func() any { return new([largeBufferBytes]byte) }}

// conn carries requests between the FUSE device and go-fuse's protocol code.
//
// It keeps one thread reading, and that thread answers what it reads. go-fuse's
// own loop keeps several, which the kernel wakes in turn, each of them cold; a
// program that makes one call after another then takes half as long again. More
// workers start only when the one is about to wait, or falls behind.
type conn struct {
	device *os.File
	raw    syscall.RawConn
	server *gofuse.ProtocolServer
	top    top
	log    *slog.Logger

	reading  atomic.Bool // some worker is, or is about to
	workers  atomic.Int32
	activity atomic.Int32
	woken    chan struct{}
	ended    chan struct{}
	end      func()
}

// What the watcher knows of the mount.
const (
	busy   = iota // there has been a request since it last looked
	quiet         // there has not
	asleep        // and it waits to be woken by the next
)

func newConn(device *os.File, top top, log *slog.Logger) (*conn, error) {
	c := &conn{device: device, top: top, log: log, woken: make(chan struct{}, 1), ended: make(chan struct{})}
	c.end = sync.OnceFunc(func() {
		close(c.ended)
		_ = device.Close() // nothing is buffered
	})
	var err error
	c.raw, err = device.SyscallConn()
	return c, err
}

// greet answers the kernel's first request, and returns what it says it can do.
func (c *conn) greet() (capabilities uint64, err error) {
	in, out := make([]byte, largeBufferBytes), make([]byte, smallBufferBytes)
	n, err := c.read(in)
	if err != nil {
		return 0, fmt.Errorf("reading from the kernel: %w", err)
	}
	c.answer(in[:n], out)
	return uint64(binary.NativeEndian.Uint32(in[flagsOffset:])) | uint64(binary.NativeEndian.Uint32(in[flagsOffset+4:]))<<32, nil
}

// serve starts answering requests, until the mount is gone.
func (c *conn) serve() {
	c.relieve()
	go c.watch()
}

// relieve makes sure that somebody is reading.
func (c *conn) relieve() {
	if c.reading.CompareAndSwap(false, true) {
		go c.work()
	}
}

// waiting is for a call that is about to wait. If it has the mount to itself, its
// wait is likely to be over before another reader would be of use.
func (c *conn) waiting() {
	if c.workers.Load() > 1 {
		c.relieve()
	}
}

// work reads and answers requests, until it finds another worker reading.
func (c *conn) work() {
	c.workers.Add(1)
	defer c.workers.Add(-1)
	small := make([]byte, 2*smallBufferBytes)
	for again := true; again; again = c.reading.CompareAndSwap(false, true) {
		large := largeBuffers.Get().(*[largeBufferBytes]byte)
		n, err := c.read(large[:])
		if err != nil {
			if !errors.Is(err, syscall.ENODEV) {
				c.log.Error("the connection to the kernel has failed", "cause", err)
			}
			c.end()
			return
		}
		if c.reading.Store(false); c.activity.Swap(busy) == asleep {
			c.woken <- struct{}{}
		}

		// A call may wait for long, so it keeps a large buffer only if it needs one.
		in, out := large[:n], small[smallBufferBytes:]
		if n <= smallBufferBytes {
			in = small[:copy(small, in)]
			switch op := binary.NativeEndian.Uint32(in[opcodeOffset:]); op {
			case opRead, opReadDir, opReadDirPlus, opGetXattr, opListXattr, opIoctl:
				if out = large[:]; op == opRead && binary.NativeEndian.Uint32(in[readSizeOffset:]) >= streamBytes {
					c.relieve()
				}
			default:
				largeBuffers.Put(large)
				large = nil
			}
		}
		if c.answer(in, out); large != nil {
			largeBuffers.Put(large)
		}
	}
}

func (c *conn) answer(in, out []byte) {
	c.top.address(in)
	n, status := c.server.HandleRequest([][]byte{in}, [][]byte{out})
	if !status.Ok() { // it could not make sense of the request, whose caller still waits
		const uniqueOffset = 8
		header := gofuse.OutHeader{Status: -int32(status), Unique: binary.NativeEndian.Uint64(in[uniqueOffset:])}
		header.Length = uint32(binary.Size(header))
		n, _ = binary.Encode(out, binary.NativeEndian, header) // it fits
	}
	if n > 0 {
		c.write(out[:n])
	}
}

// watch adds a worker when nobody is reading, and either requests are waiting or
// one is taking long. It sleeps while the mount is idle.
func (c *conn) watch() {
	for {
		var next <-chan time.Time
		if c.activity.Swap(quiet) == busy || !c.reading.Load() || !c.activity.CompareAndSwap(quiet, asleep) {
			next = time.After(reliefEvery)
		}
		select {
		case <-next:
		case <-c.woken:
		case <-c.ended:
			return
		}
		if !c.reading.Load() && (c.activity.Load() == quiet || c.pending()) {
			c.relieve()
		}
	}
}

func (c *conn) pending() (is bool) {
	_ = c.raw.Control(func(fd uintptr) { // a closed device has nothing
		n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		is = n > 0
	})
	return is
}

// linger watches for a request for a moment before the reader goes to sleep. A
// busy program sends its next one sooner than a sleeping processor wakes.
func linger(fd uintptr) {
	request := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	var now unix.Timespec
	for start := time.Now(); time.Since(start) < lingerFor && runtime.NumCPU() > 1; {
		// A raw call, since one that may block would have Go hand the processor over.
		if n, _, _ := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&request)), 1, uintptr(unsafe.Pointer(&now)), 0, 0, 0); n != 0 {
			return
		}
	}
}

func (c *conn) read(buf []byte) (n int, err error) {
	for {
		closed := c.raw.Control(func(fd uintptr) {
			linger(fd)
			n, err = unix.Read(int(fd), buf)
		})
		switch {
		case closed != nil:
			return 0, syscall.ENODEV
		case !errors.Is(err, syscall.EINTR) && !errors.Is(err, syscall.ENOENT): // a request that was withdrawn
			return n, err
		}
	}
}

// write sends an answer or a notification. It fails only if what it is about has gone.
func (c *conn) write(message []byte) {
	_ = c.raw.Control(func(fd uintptr) { _, _ = unix.Write(int(fd), message) })
}
