//! Writes random WGSL whose result is exact on any device: its floats are small whole numbers, and its loops end.
//!
//! Every function has the same variables, which [`Writer::function`] declares. A `depth` limits how far expressions or
//! statements nest.

use fastrand::Rng;

struct Writer<'a> {
    random: &'a mut Rng,
    /// The counters of the loops around the code that is being written.
    loop_counters: Vec<String>,
    /// The name of a function that may be called.
    callee: Option<String>,
    /// How many loops have been written, which gives each counter a name of its own.
    loop_count: u32,
}

impl Writer<'_> {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices[self.random.usize(..choices.len())].to_owned()
    }

    /// A `u32` that can be assigned to.
    fn place(&mut self) -> String {
        match self.random.u8(..8) {
            0 => format!("list[{} % 5u]", self.expression(1)),
            1 => format!("x[{} % 4u]", self.expression(0)),
            _ => self.pick(&["x.x", "x.y", "x.z", "x.w", "y", "y", "list[2]", "shared_word", "(*outer)"]),
        }
    }

    /// A `u32` with no operands.
    fn leaf(&mut self) -> String {
        match self.random.usize(..6 + self.loop_counters.len()) {
            // A constant goes through a variable, or naga would refuse an overflow or a division by zero.
            0 => format!("(zero + {}u)", self.random.u32(..9)),
            1 => "arrayLength(&words)".into(),
            2..6 => self.pick(&["x.x", "x.y", "x.z", "x.w", "y", "n.x", "n.y", "list[2]", "shared_word", "(*outer)"]),
            choice => self.loop_counters[choice - 6].clone(),
        }
    }

    /// An expression of type `u32`.
    fn expression(&mut self, depth: u32) -> String {
        if depth == 0 {
            return self.leaf();
        }
        let a = self.expression(depth - 1);
        let b = self.expression(depth - 1);
        match self.random.u8(..9) {
            0 => format!("select({a}, {b}, {})", self.condition(depth - 1)),
            1 => format!("{}({a}, {b})", self.pick(&["min", "max"])),
            2 => format!("({a} {} ({b} % 32u))", self.pick(&["<<", ">>"])),
            3 => format!("u32(abs(f32({a} % 99u) * f32({b} % 50u) {} f32(y % 999u)))", self.pick(&["+", "-"])),
            4 => format!("u32({}(i32({a}), i32({b})))", self.pick(&["min", "max"])),
            5 => format!("(list[{a} % 5u] + words[{b} % 256u].x)"),
            _ => format!("({a} {} {b})", self.pick(&["+", "-", "*", "/", "%", "^", "^", "&", "|"])),
        }
    }

    /// An expression of type `bool`.
    fn condition(&mut self, depth: u32) -> String {
        match self.random.u8(..4) {
            0 if depth > 0 => {
                format!("({} {} !{})", self.condition(depth - 1), self.pick(&["&&", "||"]), self.condition(depth - 1))
            }
            1 => format!("({} % {}u == 0u)", self.expression(depth), self.random.u8(2..5)),
            _ => format!("({} {} {})", self.expression(depth), self.pick(&["<", ">=", "!="]), self.expression(depth)),
        }
    }

    /// One to three statements.
    fn block(&mut self, depth: u32) -> String {
        (0..self.random.u8(1..4)).map(|_| self.statement(depth)).collect()
    }

    /// A `for` or a `loop`, whose count is a small constant, a large one, or differs from lane to lane.
    fn loop_statement(&mut self, depth: u32) -> String {
        self.loop_count += 1;
        let counter = format!("k{}", self.loop_count);
        let end = match self.random.u8(..4) {
            0 => format!("{}u", self.random.u8(1..4)),
            1 if self.loop_counters.is_empty() => "40u".into(),
            _ => format!("{} % 5u", self.expression(1)),
        };

        self.loop_counters.push(counter.clone());
        let body = self.block(depth - 1);
        self.loop_counters.pop();

        if self.random.bool() {
            format!("for (var {counter} = 0u; {counter} < {end}; {counter}++) {{ {body} }}\n")
        } else {
            let continuing = format!("continuing {{ {counter}++; break if {counter} >= {end}; }}");
            format!("var {counter} = 0u; loop {{ {body} {continuing} }}\n")
        }
    }

    /// A `switch` with a case of two values, and a default in the middle that may break early.
    fn switch_statement(&mut self, depth: u32) -> String {
        let [first, second, third] = [(); 3].map(|()| self.block(depth - 1));
        let selector = self.expression(1);
        let breaks_early = self.condition(0);
        let default = format!("default: {{ if {breaks_early} {{ break; }} {second} }}");
        format!("switch {selector} % 5u {{ case 0u, 3u: {{ {first} }} {default} case 1u: {{ {third} }} }}\n")
    }

    fn statement(&mut self, depth: u32) -> String {
        // The choices from 7 on hold other statements. A choice whose guard fails becomes an assignment.
        let choices = if depth == 0 { 7 } else { 13 };
        match self.random.u8(..choices) {
            0 if !self.loop_counters.is_empty() => {
                format!("if {} {{ {}; }}\n", self.condition(0), self.pick(&["break", "continue"]))
            }
            1 if self.random.u8(..3) == 0 => {
                format!("if {} {{ return x ^ vec4u({}); }}\n", self.condition(1), self.expression(1))
            }
            2 if self.loop_counters.len() < 2
                && let Some(callee) = self.callee.clone() =>
            {
                format!("x ^= {callee}(x.yzwx, n, &y);\n")
            }
            3 => "{ let swapped = x.x; x.x = x.y; x.y = y; y = swapped; }\n".into(),
            0..7 => format!("{} {}= {};\n", self.place(), self.pick(&["", "+", "^"]), self.expression(2)),
            7 => format!("if {} {{ {} }}\n", self.condition(1), self.block(depth - 1)),
            8 => {
                let condition = self.condition(1);
                format!("if {condition} {{ {} }} else {{ {} }}\n", self.block(depth - 1), self.block(depth - 1))
            }
            9 => self.switch_statement(depth),
            _ => self.loop_statement(depth),
        }
    }

    /// A function whose result depends on all of its variables. It may write through its pointer, `outer`.
    fn function(&mut self, name: &str, depth: u32) -> String {
        let body: String = (0..3).map(|_| self.block(depth)).collect();
        format!(
            "fn {name}(given: vec4u, n: vec4u, outer: ptr<function, u32>) -> vec4u {{
                var x = given; var y = 3u; var zero = 0u; var list = array(1u, n.z, 3u, given.x, 5u);
                {body}
                return x + vec4u(y, list[0] ^ list[1], list[2] ^ list[3], list[4]);
            }}\n"
        )
    }
}

/// The function `entry_{index}`, which takes two `vec4u`, and the two functions under it. The shader must declare
/// `shared_word` and `words`.
pub fn random_function(index: u32, random: &mut Rng) -> String {
    let mut writer = Writer { random, loop_counters: Vec::new(), callee: None, loop_count: 0 };
    let inner_name = format!("inner_{index}_");
    let inner = writer.function(&inner_name, 1);

    writer.callee = Some(inner_name);
    let outer_name = format!("outer_{index}_");
    let outer = writer.function(&outer_name, 3);

    format!(
        "{inner}{outer}fn entry_{index}(given: vec4u, n: vec4u) -> vec4u {{
            var word = n.w;
            let result = {outer_name}(given, n, &word);
            return result + vec4u(word, shared_word, 0u, given.w);
        }}\n"
    )
}
