// Hosts in network namespaces, each joined by a veth pair to one router. Nothing leads outside.
// The namespaces have no names: each lasts as long as a process that ends when this one does.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { cliPath, Machine, startProcess, until } from './sandbox.js';

const isRoot = process.getuid() === 0;
// These come first, since npm puts another program named nft on the path.
const env = { PATH: `/usr/sbin:/sbin:${process.env.PATH}` };
const newUser = isRoot ? [] : ['--user', '--map-root-user'];

// Many kernels lack netem, so the router passes packets through this process to delay them.
const DELAY_LINE = `
import collections, fcntl, os, select, struct, sys, time
tun = os.open('/dev/net/tun', os.O_RDWR)
fcntl.ioctl(tun, 0x400454CA, struct.pack('16sH', b'delay', 0x1001))  # TUNSETIFF, IFF_TUN | IFF_NO_PI
print('ready', flush=True)
held = collections.deque()
while True:
    ready = select.select([tun, 0], [], [], max(0, held[0][0] - time.monotonic()) if held else None)[0]
    if 0 in ready: break
    if ready: held.append((time.monotonic() + float(sys.argv[1]) / 1000, os.read(tun, 65536)))
    while held and held[0][0] <= time.monotonic(): os.write(tun, held.popleft()[1])
`;

/** Why namespaces cannot be used on this machine, or undefined if they can. */
export function whyNoNamespaces() {
  const probe = 'ip link add name one type veth peer name two && nft add table inet probe';
  const { status, stderr, error } = spawnSync('unshare', [...newUser, '--net', 'sh', '-c', probe], { env });
  return status === 0 ? undefined : `no network namespaces with veth and nft: ${error?.message ?? stderr}`;
}

/** `test`, or where there are no namespaces `test.skip`, with the reason printed. */
export function withNamespaces(test) {
  const reason = whyNoNamespaces();
  if (reason) console.warn(`skipped: ${reason}`);
  return reason ? test.skip : test;
}

export const canDelay = spawnSync('test', ['-w', '/dev/net/tun']).status === 0;

class Namespace {
  constructor(t, pid) {
    this.t = t;
    this.pid = pid;
  }

  /** The command line that runs this one inside. nsenter execs it, so signals reach it. */
  wrap(command, args = []) {
    const user = isRoot ? [] : ['--user', '--preserve-credentials'];
    return ['nsenter', ['--target', String(this.pid), ...user, '--net', '--', command, ...args]];
  }

  /** As `startProcess`, inside. */
  start(command, args, options) {
    return startProcess(this.t, ...this.wrap(command, args), options);
  }

  /** Runs a shell script inside, which must succeed, and returns its stdout. */
  sh(script, input) {
    return execFileSync(...this.wrap('sh', ['-ec', script]), { env, input, encoding: 'utf8', stdio: 'pipe' });
  }
}

/** A `Machine` whose commands run on a host. Library calls in the test's own process do not. */
class HostedMachine extends Machine {
  constructor(host, options) {
    super(host.t, options);
    this.host = host;
  }

  start(args, { env, ...options } = {}) {
    return this.host.start(process.execPath, [cliPath, ...args], {
      cwd: this.home,
      env: { ...this.env, ...env },
      ...options,
    });
  }
}

/** Host N has the address 10.77.N.2 on `eth0`, and its router has 10.77.N.1 on `hostN`. */
class Host extends Namespace {
  #lastByte = 2;

  constructor(router, pid, number) {
    super(router.t, pid);
    Object.assign(this, { router, number, port: `host${number}`, gateway: `10.77.${number}.1` });
    router.sh(`ip link add name ${this.port} type veth peer name eth0 netns ${pid}
      ip address add ${this.gateway}/24 dev ${this.port}; ip link set ${this.port} up`);
    this.sh(
      `ip link set lo up; ip link set eth0 addrgenmode none; ip link set eth0 up; ${this.#configure()}`,
    );
  }

  get address() {
    return `10.77.${this.number}.${this.#lastByte}`;
  }

  /** Takes the options of `Machine`. */
  machine(options) {
    return new HostedMachine(this, options);
  }

  /** Moves to a new address, and returns it. Open connections go silent, as on a new Wi-Fi network. */
  changeAddress() {
    this.#lastByte++;
    this.sh(`ip -4 address flush dev eth0; ${this.#configure()}`);
    return this.address;
  }

  /** Resets the open TCP connections that match an `ss` filter, such as `dport = :4001`. Returns how many. */
  cut(filter = '') {
    return this.sh(`ss -HKtn state established '${filter}'`).split('\n').filter(Boolean).length;
  }

  /** Silently drops this host's traffic, or only that with `other`. Returns the function that ends this. */
  drop(other) {
    const [from, to] = other ? [`iifname ${other.port}`, `oifname ${other.port}`] : ['', ''];
    return this.router.filter(`iifname ${this.port} ${to} drop`, `${from} oifname ${this.port} drop`);
  }

  /** Limits what this host sends, to a rate such as `80mbit`. No argument lifts the limit. */
  limitRate(rate) {
    if (rate) this.sh(`tc qdisc replace dev eth0 root tbf rate ${rate} burst 256k latency 50ms`);
    else this.sh('tc qdisc del dev eth0 root');
  }

  /** The bytes that `eth0` has carried, headers included. */
  traffic() {
    const line = /eth0:(.*)/.exec(fs.readFileSync(`/proc/${this.pid}/net/dev`, 'utf8'))[1];
    const fields = line.trim().split(/\s+/).map(Number);
    return { receivedBytes: fields[0], sentBytes: fields[8] };
  }

  /** The TCP and UDP ports on which something listens. */
  listeningPorts() {
    return [...this.sh('ss -Hltun').matchAll(/:(\d+)\s/g)].map(([, port]) => Number(port));
  }

  #configure() {
    return `ip address add ${this.address}/24 dev eth0; ip route replace default via ${this.gateway}`;
  }
}

class Network extends Namespace {
  #hosts = 0;
  #filters = 0;

  async addHost() {
    const number = ++this.#hosts;
    return new Host(this, await holdNamespace(this.t, (args) => this.wrap('unshare', args)), number);
  }

  /** Applies nft rules to the packets between hosts. Returns the function that removes them. */
  filter(...rules) {
    const table = `inet filter${++this.#filters}`;
    const chain = `chain packets {\ntype filter hook forward priority 0\n${rules.join('\n')}\n}`;
    this.sh('nft -f -', `table ${table} {\n${chain}\n}\n`);
    return () => void this.sh(`nft delete table ${table}`);
  }

  /** Delays each packet between hosts, one way, from now on. Call it once, and only if `canDelay`. */
  async delay(delayMs) {
    const line = this.start('python3', ['-c', DELAY_LINE, String(delayMs)], { input: null });
    await ready(line);
    this.sh(`ip link set delay txqueuelen 10000 up; ip route add default dev delay table 7
      ip rule add priority 1 iif delay lookup main; ip rule add priority 2 iif lo lookup main
      ip rule add priority 3 lookup 7`);
  }
}

/** Makes the router. Add hosts with `addHost()`. The test's teardown removes everything. */
export async function startNetwork(t) {
  const network = new Network(t, await holdNamespace(t, (args) => ['unshare', [...newUser, ...args]]));
  network.sh(`cd /proc/sys/net/ipv4; echo 1 > ip_forward
    echo 0 > conf/all/rp_filter; echo 0 > conf/default/rp_filter; ip link set lo up`);
  return network;
}

async function holdNamespace(t, unshare) {
  const holder = startProcess(t, ...unshare(['--net', 'sh', '-c', 'echo ready; exec cat']), { input: null });
  await ready(holder);
  return holder.child.pid;
}

function ready(running) {
  return until(() => {
    if (running.child.exitCode !== null) throw new Error(`cannot set up the network: ${running.stderr}`);
    return running.stdout.includes('ready');
  });
}
